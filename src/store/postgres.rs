//! PostgreSQL, shared by any number of replicas.
//!
//! Write transactions take turns on one advisory lock, as SQLite's do on its file. So every rule
//! that holds on one store holds on the other, and throughput comes from batching.

use std::time::Duration;

use async_trait::async_trait;
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgArguments, PgConnectOptions, PgListener, PgPool, PgPoolOptions, PgRow};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Postgres as Pg, Row as _};
use tokio::time::{sleep, timeout};

use super::migrations::{for_postgres, migrator};
use super::replicas::RENEW_EVERY;
use super::sql::{Columns, Database, Row, Transaction, Value, rows};
use super::watch::{Change, Watchers};
use super::{OpenError, Result, StoreError};
use crate::domain::secret::Secret;

const CHANNEL: &str = "lanekeeper";
/// Below NOTIFY's 8,000 bytes, with room for one more change.
const NOTICE_BYTES: usize = 7000;
/// For each call. A link that stalls gives no error by itself.
const PATIENCE: Duration = Duration::from_secs(4);
const CONNECTIONS: u32 = 10;
/// The server ends a transaction whose replica has stalled, which would hold up all the others. The
/// settings are local so that they hold whatever the server's own are. Every write goes by an index, which a
/// plan made while a table was still empty would not.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '2s';
    SET LOCAL lock_timeout = '3s';
    SET LOCAL enable_seqscan = off;
    SET LOCAL enable_hashjoin = off;
    SET LOCAL enable_mergejoin = off;
    SET LOCAL plan_cache_mode = force_generic_plan;
    SET LOCAL jit = off;
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';
    SELECT pg_advisory_xact_lock(hashtext('lanekeeper'))";

pub struct Postgres {
    readers: PgPool,
    /// Apart from the readers, so that a flood of reads cannot keep a cut out.
    writers: PgPool,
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
        let pool = |size| {
            PgPoolOptions::new()
                .max_connections(size)
                .acquire_timeout(PATIENCE)
                .test_before_acquire(false)
                .connect_lazy_with(options.clone())
        };
        Ok(Self { readers: pool(CONNECTIONS), writers: pool(3), options })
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

/// Returns to its pool only when it is known to be idle. Otherwise it is closed, which also rolls
/// back whatever it had begun.
struct Borrowed(Option<PoolConnection<Pg>>);

impl Borrowed {
    async fn from(pool: &PgPool) -> Result<Self> {
        Ok(Self(Some(pool.acquire().await?)))
    }

    fn connection(&mut self) -> Result<&mut sqlx::PgConnection> {
        self.0.as_deref_mut().ok_or(StoreError::Closed)
    }

    fn give_back(mut self) {
        self.0 = None;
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

/// Runs `call` on a pooled connection, or on another if that one has died while idle, as all do when
/// the server restarts.
async fn on_a_live_connection<T>(
    pool: &PgPool,
    call: impl for<'c> Fn(&'c mut Borrowed) -> futures_util::future::BoxFuture<'c, Result<T>>,
) -> Result<(Borrowed, T)> {
    let started = tokio::time::Instant::now();
    let mut tries = pool.num_idle();
    loop {
        let mut borrowed = Borrowed::from(pool).await?;
        match call(&mut borrowed).await {
            Err(_) if tries > 0 && started.elapsed() < PATIENCE / 4 => tries -= 1,
            outcome => return outcome.map(|value| (borrowed, value)),
        }
    }
}

#[async_trait]
impl Database for Postgres {
    async fn fetch(&self, sql: &str, params: Vec<Value>) -> Result<Vec<Row>> {
        let (borrowed, rows) = on_a_live_connection(&self.readers, |borrowed| {
            let (sql, params) = (sql.to_owned(), params.clone());
            Box::pin(async move { borrowed.fetch(&sql, params).await })
        })
        .await?;
        borrowed.give_back();
        Ok(rows)
    }

    async fn begin(&self) -> Result<Box<dyn Transaction>> {
        let begun = on_a_live_connection(&self.writers, |borrowed| {
            Box::pin(async { patiently(sqlx::raw_sql(BEGIN).execute(borrowed.connection()?)).await })
        });
        Ok(Box::new(begun.await?.0))
    }

    async fn close(&self) {
        let _ = timeout(PATIENCE, async { tokio::join!(self.readers.close(), self.writers.close()) }).await;
    }
}

#[async_trait]
impl Transaction for Borrowed {
    async fn fetch(&mut self, sql: &str, params: Vec<Value>) -> Result<Vec<Row>> {
        patiently(query(sql, params).fetch_all(self.connection()?)).await.map(rows)
    }

    /// Each column is one array, so that any number of rows takes one round trip and one plan.
    async fn fetch_for(&mut self, sql: &str, given: Vec<Vec<Value>>) -> Result<Vec<Row>> {
        let Some(first) = given.first() else { return Ok(Vec::new()) };
        let list = |prefix| (1..=first.len()).map(|n| format!("{prefix}{n}")).collect::<Vec<_>>().join(",");
        // The usual case when the service is calm, and cheaper without arrays.
        if given.len() == 1 {
            return self.fetch(&sql.replace("{rows}", &format!("VALUES ({})", list("$"))), first.clone()).await;
        }
        let table = format!("SELECT * FROM unnest({}) AS given ({})", list("$"), list("column"));
        let mut query = sqlx::query(AssertSqlSafe(sql.replace("{rows}", &table)));
        for n in 0..first.len() {
            let (mut ints, mut texts) = (Vec::new(), Vec::new());
            for row in &given {
                match &row[n] {
                    Value::Int(int) => ints.push(*int),
                    Value::Text(text) => texts.push(text.as_deref()),
                }
            }
            query = match (ints.is_empty(), texts.is_empty()) {
                (true, _) => query.bind(texts),
                (_, true) => query.bind(ints),
                _ => return Err(StoreError::Database(format!("column{} has both numbers and text", n + 1))),
            };
        }
        patiently(query.fetch_all(self.connection()?)).await.map(rows)
    }

    async fn execute(&mut self, sql: &str, params: Vec<Value>) -> Result<u64> {
        Ok(patiently(query(sql, params).execute(self.connection()?)).await?.rows_affected())
    }

    async fn commit(mut self: Box<Self>, replica: &str, changes: &[Change]) -> Result<()> {
        let mut lines =
            changes.iter().map(Change::encode).collect::<std::collections::BTreeSet<_>>().into_iter().peekable();
        let mut sql = String::new();
        while lines.peek().is_some() {
            let mut notice = replica.to_owned();
            while let Some(line) = lines.next_if(|_| notice.len() < NOTICE_BYTES) {
                notice.extend(["\n", &line]);
            }
            // In one round trip with the commit. A change holds only checked identifiers, with no quote.
            sql += &format!("NOTIFY {CHANNEL}, '{notice}';");
        }
        patiently(sqlx::raw_sql(AssertSqlSafe(sql + "COMMIT")).execute(self.connection()?)).await?;
        self.give_back();
        Ok(())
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
