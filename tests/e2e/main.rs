//! The `lanekeeper` binary against real Envoy, on loopback. Run `scripts/test` once first: it
//! installs the tools that these tests need.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod bad_tickets;
mod browser;
mod cut;
mod dev;
mod handshake;
mod hardening;
mod harness;
mod isolation;
mod keys;
mod lifetime;
mod logins;
mod operator;
mod outage;
mod provider_faults;
mod random;
mod sidecar;
mod sign_in;
