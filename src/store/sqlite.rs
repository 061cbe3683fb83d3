//! The embedded database: one file, one process, one writing connection.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use async_trait::async_trait;
use sqlx::query::Query;
use sqlx::sqlite::{
    SqliteArguments, SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions, SqliteRow,
    SqliteSynchronous,
};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Row as _};

use super::migrations::migrator;
use super::sql::{Columns, Database, Row, Transaction, Value, rows};
use super::watch::Change;
use super::{OpenError, Result, StoreError};
use crate::files;

/// How long a write waits for someone else's lock before it fails. Well below Check's timeout.
const BUSY: Duration = Duration::from_secs(2);
/// At start nobody is waiting for an answer, so a backup or a slow recovery is waited out.
const BUSY_AT_START: Duration = Duration::from_mins(1);

pub struct Sqlite {
    readers: SqlitePool,
    writer: SqlitePool,
    lock: Option<File>,
}

impl Sqlite {
    pub async fn open(path: &Path) -> Result<Self, OpenError> {
        // The file holds the signing key. SQLite gives its journals the mode of the main file.
        files::open_private(path)?;
        let lock = files::open_private(&path.with_added_extension("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::InUse,
            TryLockError::Error(error) => error.into(),
        })?;

        let options = SqliteConnectOptions::new()
            .filename(path)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(BUSY)
            .disable_statement_logging();
        migrate(options.clone().journal_mode(SqliteJournalMode::Wal).busy_timeout(BUSY_AT_START)).await?;
        let pool = |size, options| {
            let pool = SqlitePoolOptions::new().max_connections(size).acquire_timeout(2 * BUSY);
            pool.test_before_acquire(false).idle_timeout(None).max_lifetime(None).connect_lazy_with(options)
        };
        Ok(Self { readers: pool(4, options.clone().read_only(true)), writer: pool(1, options), lock: Some(lock) })
    }

    pub async fn read_only(path: &Path) -> Result<Self> {
        let readers =
            SqlitePool::connect_with(SqliteConnectOptions::new().filename(path).read_only(true).busy_timeout(BUSY))
                .await?;
        Ok(Self { writer: readers.clone(), readers, lock: None })
    }
}

async fn migrate(options: SqliteConnectOptions) -> Result<(), OpenError> {
    let mut connection = options.connect().await.map_err(StoreError::from)?;
    // With nothing to migrate, this is the only step that waits for another program's write lock.
    sqlx::raw_sql("BEGIN IMMEDIATE; COMMIT").execute(&mut connection).await.map_err(StoreError::from)?;
    migrator(str::to_owned).run_direct(None, &mut connection, false).await?;
    Ok(connection.close().await.map_err(StoreError::from)?)
}

fn query(sql: &str, params: Vec<Value>) -> Query<'static, sqlx::Sqlite, SqliteArguments> {
    params.into_iter().fold(sqlx::query(AssertSqlSafe(sql)), |query, param| match param {
        Value::Int(int) => query.bind(int),
        Value::Text(text) => query.bind(text),
    })
}

#[async_trait]
impl Database for Sqlite {
    async fn fetch(&self, sql: &str, params: Vec<Value>) -> Result<Vec<Row>> {
        Ok(rows(query(sql, params).fetch_all(&self.readers).await?))
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>> {
        Ok(Box::new(self.writer.begin_with("BEGIN IMMEDIATE").await?))
    }

    async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
        let _ = self.lock.as_ref().map(File::unlock);
    }
}

#[async_trait]
impl Transaction for sqlx::Transaction<'static, sqlx::Sqlite> {
    async fn fetch(&mut self, sql: &str, params: Vec<Value>) -> Result<Vec<Row>> {
        Ok(rows(query(sql, params).fetch_all(&mut **self).await?))
    }

    async fn execute(&mut self, sql: &str, params: Vec<Value>) -> Result<u64> {
        Ok(query(sql, params).execute(&mut **self).await?.rows_affected())
    }

    async fn commit(self: Box<Self>, _: &str, _: &[Change]) -> Result<()> {
        Ok(sqlx::Transaction::commit(*self).await?)
    }
}

impl Columns for SqliteRow {
    fn int(&self, column: &str) -> Result<Option<i64>> {
        Ok(self.try_get(column)?)
    }

    fn text(&self, column: &str) -> Result<Option<&str>> {
        Ok(self.try_get(column)?)
    }
}
