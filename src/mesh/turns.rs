//! Taking turns at one sidecar's spares.
//!
//! In a burst, Checks wait for more spares. Letting only a few at a time try keeps the wait first
//! come, first served, and keeps one sidecar from filling the store's queue.

use std::sync::Arc;

use dashmap::DashMap;
use tokio::sync::Semaphore;

use crate::domain::names::SidecarId;

const AT_ONCE: usize = 32;

#[derive(Default)]
pub struct Turns(DashMap<SidecarId, Arc<Semaphore>>);

impl Turns {
    pub fn join<'a>(&'a self, sidecar: &'a SidecarId) -> Place<'a> {
        let queue = self.0.entry(sidecar.clone()).or_insert_with(|| Arc::new(Semaphore::new(AT_ONCE))).clone();
        Place { turns: self, sidecar, queue: Some(queue) }
    }
}

/// A place in a sidecar's queue. The last one to leave removes the queue.
pub struct Place<'a> {
    turns: &'a Turns,
    sidecar: &'a SidecarId,
    queue: Option<Arc<Semaphore>>,
}

impl Place<'_> {
    /// The turn lasts until the result is dropped.
    pub async fn turn(&self) -> Option<impl Send + '_> {
        self.queue.as_ref()?.acquire().await.ok()
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.queue = None;
        self.turns.0.remove_if(self.sidecar, |_, queue| Arc::strong_count(queue) == 1);
    }
}
