//! The `lanekeeper` binary against real Envoy, on loopback. Run `scripts/test` once first: it
//! installs the tools that these tests need.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod bad_tickets;
mod browser;
mod cluster_tenants;
mod command_line;
mod console;
mod cut;
mod dev;
mod doctor;
mod frames;
mod handshake;
mod hardening;
mod harness;
mod isolation;
mod istio;
mod keys;
mod kill;
mod kubernetes;
mod lifetime;
mod logins;
mod manifests;
mod observability;
mod openclaw;
mod operator;
mod outage;
mod provider_faults;
mod random;
mod replicas;
mod sidecar;
mod sign_in;
