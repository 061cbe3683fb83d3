//! Everything that must survive a restart.
//!
//! [`Store`] is the one interface. Its queries are written once, in SQL that SQLite and PostgreSQL
//! both accept, against the small [`sql::Database`] seam. Writes are batched into durable commits
//! by [`writer`], and what they changed is announced through [`watch`] after the commit.

mod admission;
mod audit;
mod enrolments;
mod keys;
mod locks;
mod logins;
mod page;
mod retention;
mod sessions;
mod sidecars;
mod sql;
mod sqlite;
mod transitions;
mod watch;
mod writer;

#[cfg(test)]
pub mod tests;

use std::path::PathBuf;
use std::sync::Arc;

pub use audit::AuditFilter;
pub use logins::NewLogin;
pub use page::{Page, PageRequest};
pub use sessions::SessionFilter;
pub use sidecars::{Acknowledgement, StreamId};
pub use transitions::{Entry, Subject};
pub use watch::{Topic, Watch};

use crate::domain::time::Time;

/// Where the store is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Sqlite(PathBuf),
}

/// Every one of these may pass, so a caller may try again.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store failed: {0}")]
    Database(String),
    #[error("the store holds a value that cannot be read, in column {0}")]
    Corrupt(&'static str),
    #[error("the store has too many writes waiting")]
    Overloaded,
    #[error("the store is closed")]
    Closed,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot create or open the file: {0}")]
    File(#[from] std::io::Error),
    #[error("another Lanekeeper process is using it; a SQLite store serves one process")]
    InUse,
    #[error("a newer Lanekeeper has written it (format {0}); run that release or a later one")]
    TooNew(i64),
    #[error(transparent)]
    Store(#[from] StoreError),
}

type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Clone)]
pub struct Store {
    database: Arc<dyn sql::Database>,
    writer: writer::Writer,
    watchers: watch::Watchers,
}

impl Store {
    /// Opens the store, creating and migrating it as needed.
    pub async fn open(location: &Location, now: Time) -> Result<Self, OpenError> {
        let Location::Sqlite(path) = location;
        let store = Self::on(Arc::new(sqlite::Sqlite::open(path).await?));
        // The file has one process, so every stream that it records has ended.
        store.detach_all(now).await?;
        Ok(store)
    }

    /// For looking at a store that a service may be using. Every write fails.
    pub async fn inspect(location: &Location) -> Result<Self> {
        let Location::Sqlite(path) = location;
        Ok(Self::on(Arc::new(sqlite::Sqlite::read_only(path).await?)))
    }

    fn on(database: Arc<dyn sql::Database>) -> Self {
        let watchers = watch::Watchers::default();
        Self { writer: writer::Writer::start(database.clone(), watchers.clone()), database, watchers }
    }

    /// Start watching before reading, so that no change falls between the two.
    pub fn watch(&self, topic: Topic) -> Watch {
        self.watchers.watch(topic)
    }

    /// Commits what is waiting, then lets go of the database.
    pub async fn close(&self) {
        let _ = self.writer.write(writer::Priority::Normal, |_| Box::pin(async { Ok(()) })).await;
        self.database.close().await;
    }

    /// A write of one statement.
    async fn execute(&self, priority: writer::Priority, sql: String, params: Vec<sql::Value>) -> Result<u64> {
        self.writer.write(priority, move |tx| Box::pin(async move { tx.execute(&sql, params).await })).await
    }
}

impl std::fmt::Display for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self::Sqlite(path) = self;
        path.display().fmt(f)
    }
}
