//! Looking at what passes over a socket: its frames, the names of its calls, and the policy on them.
//!
//! Bytes come in chunks of any size and none is kept, so memory does not depend on a message's size.

mod allowance;
mod inspector;
mod journal;
mod name;
mod parser;
mod policy;
#[cfg(test)]
mod tests;

pub use inspector::{Inspector, Note, Record, Stop};
pub use journal::{Journal, Line};
pub use parser::{Direction, close_frame};
pub use policy::{Pattern, Policy, Violation};
