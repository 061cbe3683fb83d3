//! What the fuzz targets are built from. `scripts/fuzz` runs them.

#![cfg(not(test))]
#![allow(clippy::new_without_default, reason = "these items are public only here")]

#[path = "../src/domain/mod.rs"]
pub mod domain;
#[path = "../tests/tools/frames.rs"]
pub mod frames;
#[path = "../tests/tools/frame_oracle.rs"]
pub mod oracle;
