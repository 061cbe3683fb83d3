//! Taking turns by key, first come first served, with no memory kept for an idle key.

use std::hash::Hash;
use std::sync::Arc;

use dashmap::DashMap;
use tokio::sync::Semaphore;

pub struct Turns<K> {
    queues: DashMap<K, Arc<Semaphore>>,
    at_once: usize,
}

impl<K: Clone + Eq + Hash> Turns<K> {
    pub fn new(at_once: usize) -> Self {
        Self { queues: DashMap::new(), at_once }
    }

    pub fn join<'a>(&'a self, key: &'a K) -> Place<'a, K> {
        let queue = self.queues.entry(key.clone()).or_insert_with(|| Arc::new(Semaphore::new(self.at_once))).clone();
        Place { turns: self, key, queue: Some(queue) }
    }
}

/// A place in one queue. The last one to leave removes the queue.
pub struct Place<'a, K: Eq + Hash> {
    turns: &'a Turns<K>,
    key: &'a K,
    queue: Option<Arc<Semaphore>>,
}

impl<K: Eq + Hash> Place<'_, K> {
    /// The turn lasts until the result is dropped.
    pub async fn turn(&self) -> Option<impl Send + '_> {
        self.queue.as_ref()?.acquire().await.ok()
    }
}

impl<K: Eq + Hash> Drop for Place<'_, K> {
    fn drop(&mut self) {
        self.queue = None;
        self.turns.queues.remove_if(self.key, |_, queue| Arc::strong_count(queue) == 1);
    }
}
