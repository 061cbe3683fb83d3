//! Ending things: one session, or one login.

mod cut;

pub use cut::{CutOrder, confirmed, cut_session};
