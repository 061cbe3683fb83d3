//! Group commit: writes that arrive while one commit is under way share the next.
//!
//! Writes run one after another in one transaction, so each sees all that came before it, and none
//! is answered before the commit is durable. If one fails, its whole batch is rolled back and fails.

use std::fmt::Write;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::sql::{Database, Row, Transaction, Value};
use super::watch::{Change, Watchers};
use super::{Result, StoreError};
use crate::domain::audit::Event;
use crate::domain::time::Time;

const QUEUE: usize = 4096;
/// From each queue, so that neither can starve the other.
const BATCH: usize = 256;
const ROWS_AT_ONCE: usize = 64;
/// A batch that waits or takes longer may have held up sidecars' reports.
const SLOW: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub enum Priority {
    Normal,
    /// Cuts and what they wait for. These have a queue of their own and go first.
    Urgent,
}

pub struct Tx {
    transaction: Box<dyn Transaction>,
    changes: Vec<Change>,
    pub recorded: Vec<Event>,
    pub replica: Arc<str>,
    /// When a write last failed or stalled.
    pub troubled_at: Time,
}

impl Tx {
    pub async fn fetch(&mut self, sql: &str, params: Vec<Value>) -> Result<Vec<Row>> {
        self.transaction.fetch(sql, params).await
    }

    pub async fn execute(&mut self, sql: &str, params: Vec<Value>) -> Result<u64> {
        self.transaction.execute(sql, params).await
    }

    /// `into` is a table with its columns. Rows go in groups whose size is a power of two, which keeps
    /// the number of prepared statements small.
    pub async fn insert(&mut self, into: &str, mut rows: Vec<Vec<Value>>) -> Result<()> {
        while let Some(width) = rows.first().map(Vec::len) {
            let count = 1 << rows.len().min(ROWS_AT_ONCE).ilog2();
            let mut sql = format!("INSERT INTO {into} VALUES (");
            for n in 1..=count * width {
                let _ = write!(
                    sql,
                    "${n}{}",
                    if n % width != 0 {
                        ","
                    } else if n < count * width {
                        "),("
                    } else {
                        ")"
                    }
                );
            }
            self.execute(&sql, rows.drain(..count).flatten().collect()).await?;
        }
        Ok(())
    }

    /// Watchers hear of it after the commit.
    pub fn announce(&mut self, change: impl Into<Change>) {
        self.changes.push(change.into());
    }
}

type Apply = Box<dyn for<'t> FnOnce(&'t mut Tx) -> BoxFuture<'t, Result<()>> + Send>;

type Observer = Arc<OnceLock<Box<dyn Fn(&Event) + Send + Sync>>>;

struct Job {
    apply: Apply,
    queued: Instant,
    committed: oneshot::Sender<Result<()>>,
}

/// The task behind it ends when the last clone is dropped.
#[derive(Clone)]
pub struct Writer {
    normal: mpsc::Sender<Job>,
    urgent: mpsc::Sender<Job>,
    pub observer: Observer,
}

impl Writer {
    pub fn start(database: Arc<dyn Database>, watchers: Watchers, replica: Arc<str>) -> Self {
        let (normal, normal_jobs) = mpsc::channel(QUEUE);
        let (urgent, urgent_jobs) = mpsc::channel(QUEUE);
        let observer = Observer::default();
        tokio::spawn(run(database, watchers, observer.clone(), replica, urgent_jobs, normal_jobs));
        Self { normal, urgent, observer }
    }

    /// Once queued, a write is carried out even if the caller stops waiting.
    pub async fn write<T, F>(&self, priority: Priority, write: F) -> Result<T>
    where
        T: Send + 'static,
        F: for<'t> FnOnce(&'t mut Tx) -> BoxFuture<'t, Result<T>> + Send + 'static,
    {
        let (give, value) = oneshot::channel();
        let (committed, outcome) = oneshot::channel();
        let apply: Apply = Box::new(|tx| {
            Box::pin(async {
                let _ = give.send(write(tx).await?);
                Ok(())
            })
        });
        let queue = match priority {
            Priority::Normal => &self.normal,
            Priority::Urgent => &self.urgent,
        };
        queue.try_send(Job { apply, queued: Instant::now(), committed }).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => StoreError::Overloaded,
            mpsc::error::TrySendError::Closed(_) => StoreError::Closed,
        })?;
        outcome.await.map_err(|_| StoreError::Closed)??;
        value.await.map_err(|_| StoreError::Closed)
    }
}

async fn run(
    database: Arc<dyn Database>,
    watchers: Watchers,
    observer: Observer,
    replica: Arc<str>,
    mut urgent: mpsc::Receiver<Job>,
    mut normal: mpsc::Receiver<Job>,
) {
    let (mut troubled_at, mut failed) = (Time::default(), false);
    loop {
        let first = tokio::select! {
            biased;
            Some(job) = urgent.recv() => job,
            Some(job) = normal.recv() => job,
            else => return,
        };
        let full = normal.capacity() == 0;
        let mut jobs = vec![first];
        jobs.extend(std::iter::from_fn(|| urgent.try_recv().ok()).take(BATCH));
        jobs.extend(std::iter::from_fn(|| normal.try_recv().ok()).take(BATCH));
        if full || jobs.iter().any(|job| job.queued.elapsed() > SLOW) {
            troubled_at = Time::now();
        }
        let (writes, callers): (Vec<_>, Vec<_>) = jobs.into_iter().map(|job| (job.apply, job.committed)).unzip();

        let started = Instant::now();
        let outcome = commit(&*database, &replica, writes, troubled_at).await.map(|(changes, events)| {
            watchers.publish(changes);
            observer.get().inspect(|observe| events.iter().for_each(observe));
        });
        // A commit whose answer was lost may have happened, unannounced.
        if std::mem::replace(&mut failed, outcome.is_err()) && outcome.is_ok() {
            watchers.publish_everything();
        }
        if outcome.is_err() || started.elapsed() > SLOW {
            troubled_at = Time::now();
        }
        if let Err(error @ (StoreError::Database(_) | StoreError::Corrupt(_))) = &outcome {
            tracing::error!(%error, writes = callers.len(), "a commit failed");
        }
        for caller in callers {
            let _ = caller.send(outcome.clone());
        }
    }
}

async fn commit(
    database: &dyn Database,
    replica: &Arc<str>,
    writes: Vec<Apply>,
    troubled_at: Time,
) -> Result<(Vec<Change>, Vec<Event>)> {
    let mut tx = Tx {
        transaction: database.begin().await?,
        changes: Vec::new(),
        recorded: Vec::new(),
        replica: replica.clone(),
        troubled_at,
    };
    for write in writes {
        write(&mut tx).await?;
    }
    tx.insert_recorded().await?;
    tx.transaction.commit(replica, &tx.changes).await?;
    Ok((tx.changes, tx.recorded))
}
