//! The `lanekeeper` binary against real Envoy, on loopback. Run `scripts/test` once first: it
//! installs the tools that these tests need.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod bad_tickets;
mod cut;
mod dev;
mod handshake;
mod harness;
mod isolation;
mod lifetime;
mod operator;
mod outage;
mod random;
mod sidecar;
