//! PostgreSQL, shared by any number of replicas.

mod writing;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgArguments, PgConnectOptions, PgListener, PgPool, PgPoolOptions, PgRow};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Postgres as Pg, Row as _};
use tokio::time::{Instant, sleep, timeout};
use writing::{Idle, Writing};

use super::migrations::{for_postgres, migrator};
use super::replicas::RENEW_EVERY;
use super::sql::{Columns, Database, Row, Transaction, Value, rows};
use super::watch::{Change, Watchers};
use super::{OpenError, Result, StoreError};
use crate::domain::secret::Secret;

const CHANNEL: &str = "lanekeeper";
/// For each call. A link that stalls gives no error by itself.
const PATIENCE: Duration = Duration::from_secs(4);
/// A call on a connection that has died while idle fails sooner than this, and is worth another try.
const DEAD_WITHIN: Duration = Duration::from_secs(1);
const CONNECTIONS: u32 = 10;

pub struct Postgres {
    readers: PgPool,
    /// Apart from the readers, so that a flood of reads cannot keep a cut out.
    writer: Arc<Idle>,
    options: PgConnectOptions,
}

async fn patiently<T>(call: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    Ok(timeout(PATIENCE, call)
        .await
        .map_err(|_| StoreError::Database("PostgreSQL did not answer in time".into()))??)
}

impl Postgres {
    pub fn lazily(url: &Secret) -> Result<Self> {
        let options =
            url.expose().parse::<PgConnectOptions>()?.application_name("lanekeeper").disable_statement_logging();
        let pool =
            PgPoolOptions::new().max_connections(CONNECTIONS).acquire_timeout(PATIENCE).test_before_acquire(false);
        Ok(Self { readers: pool.connect_lazy_with(options.clone()), writer: Arc::default(), options })
    }

    /// The migrator holds a lock of its own, so replicas may start together.
    pub async fn migrate(&self) -> Result<(), OpenError> {
        let mut connection = patiently(self.options.connect()).await?;
        migrator(for_postgres).run_direct(None, &mut connection, false).await?;
        Ok(patiently(connection.close()).await?)
    }

    /// Passes on what other replicas change, until the pools close. Every replica's lease is a notice
    /// too, so a quiet link is a dead one.
    pub fn listen(&self, replica: String, watchers: Watchers) -> impl Future<Output = ()> + use<> {
        let (options, mut closed) = (self.options.clone(), self.readers.close_event());
        let listen = async move {
            loop {
                // A pool of its own each time, so that a stalled connection is never reused.
                let pool = PgPoolOptions::new().max_connections(1).connect_lazy_with(options.clone());
                if let Ok(mut listener) = patiently(PgListener::connect_with(&pool)).await
                    && patiently(listener.listen(CHANNEL)).await.is_ok()
                {
                    listener.eager_reconnect(false);
                    watchers.publish_everything();
                    while let Ok(Ok(Some(notice))) = timeout(3 * RENEW_EVERY, listener.try_recv()).await {
                        let mut lines = notice.payload().lines();
                        if lines.next() != Some(&replica) {
                            watchers.publish(lines.filter_map(Change::decode).collect());
                        }
                    }
                } else {
                    // Pooled connections may still work, so look for changes until notices are back.
                    tracing::warn!("cannot listen for other replicas' changes");
                    watchers.publish_everything();
                    sleep(RENEW_EVERY / 2).await;
                }
                sleep(Duration::from_millis(250)).await;
            }
        };
        async move { drop(closed.do_until(listen).await) }
    }
}

/// Returns to its pool only when it is known to be idle. Otherwise it is closed.
struct Borrowed(Option<PoolConnection<Pg>>);

impl Borrowed {
    async fn fetch(mut self, sql: &str, params: Vec<Value>) -> Result<Vec<Row>> {
        let connection = self.0.as_deref_mut().ok_or(StoreError::Closed)?;
        let found = patiently(query(sql, params).fetch_all(connection)).await?;
        self.0 = None;
        Ok(rows(found))
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        drop(self.0.take().map(PoolConnection::detach));
    }
}

fn query(sql: &str, params: Vec<Value>) -> Query<'static, Pg, PgArguments> {
    params.into_iter().fold(sqlx::query(AssertSqlSafe(sql)), |query, param| match param {
        Value::Int(int) => query.bind(int),
        Value::Text(text) => query.bind(text),
    })
}

#[async_trait]
impl Database for Postgres {
    /// Tries another connection if one has died while idle, as all do when the server restarts.
    async fn fetch(&self, sql: &str, params: Vec<Value>) -> Result<Vec<Row>> {
        let (started, mut tries) = (Instant::now(), self.readers.num_idle());
        loop {
            match Borrowed(Some(self.readers.acquire().await?)).fetch(sql, params.clone()).await {
                Err(_) if tries > 0 && started.elapsed() < DEAD_WITHIN => tries -= 1,
                outcome => return outcome,
            }
        }
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>> {
        if self.readers.is_closed() {
            return Err(StoreError::Closed);
        }
        Ok(Box::new(Writing::begin(&self.writer, &self.options).await?))
    }

    async fn close(&self) {
        let _ = timeout(PATIENCE, async { tokio::join!(self.readers.close(), self.writer.close()) }).await;
    }
}

impl Columns for PgRow {
    fn int(&self, column: &str) -> Result<Option<i64>> {
        Ok(self.try_get(column)?)
    }

    fn text(&self, column: &str) -> Result<Option<&str>> {
        Ok(self.try_get(column)?)
    }
}
