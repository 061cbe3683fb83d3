//! Lanekeeper admits WebSockets through Envoy with single-use tickets, and closes one live socket
//! without touching the others.
//!
//! It is a program: its interfaces are the command line, the settings file and the API in `proto/`.

mod api_error;
mod app;
mod broker;
mod cli;
mod cluster;
mod config;
mod cookies;
mod directory;
mod domain;
mod extract;
mod files;
mod health;
mod input;
mod keyring;
mod kill;
mod listener;
mod mesh;
mod mint;
mod oidc;
mod operator;
mod pages;
mod proto;
mod rate_limit;
mod store;
mod telemetry;
mod tls;
mod turns;
mod upkeep;

pub use cli::run;
