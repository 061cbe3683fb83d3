//! A write transaction on PostgreSQL.
//!
//! They take turns on one advisory lock, as SQLite's do on its file. So every rule that holds on one
//! store holds on the other, and throughput comes from batching.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use sqlx::postgres::{PgArguments, PgConnectOptions};
use sqlx::{Arguments, AssertSqlSafe, ConnectOptions, Connection, PgConnection};
use tokio::time::Instant;

use super::{CHANNEL, DEAD_WITHIN, patiently, query};
use crate::store::sql::{Row, Transaction, Value, Write, rows};
use crate::store::watch::Change;
use crate::store::{Result, StoreError};

/// Below NOTIFY's 8,000 bytes, with room for one more change.
const NOTICE_BYTES: usize = 7000;
/// The server ends a transaction whose replica has stalled, which would hold up all the others. Every write
/// goes by an index, which a plan made while a table was still empty would not.
const SETTINGS: &str = "SET idle_in_transaction_session_timeout = '2s';
    SET lock_timeout = '3s';
    SET enable_seqscan = off;
    SET enable_hashjoin = off;
    SET enable_mergejoin = off;
    SET plan_cache_mode = force_generic_plan;
    SET jit = off;
    SELECT set_config('synchronous_commit', CASE WHEN setting = 'off' THEN 'on' ELSE setting END, false)
        FROM current_setting('synchronous_commit') AS setting";
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(hashtext('lanekeeper'))";
/// Such a plan may still go through a whole index, and the server would keep it until its next ANALYZE.
const REPLAN_EVERY: Duration = Duration::from_secs(5);

/// The writer's connection, between transactions.
#[derive(Default)]
pub struct Idle(Mutex<Option<Link>>);

struct Link {
    connection: PgConnection,
    planned_at: Instant,
}

impl Idle {
    fn slot(&self) -> MutexGuard<'_, Option<Link>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn close(&self) {
        let Some(link) = self.slot().take() else { return };
        let _ = link.connection.close().await;
    }
}

/// Only a commit gives the connection back. Otherwise it is closed, which rolls back.
pub struct Writing {
    link: Link,
    home: Arc<Idle>,
}

impl Writing {
    pub async fn begin(home: &Arc<Idle>, options: &PgConnectOptions) -> Result<Self> {
        let (idle, started) = (home.slot().take(), Instant::now());
        if let Some(link) = idle {
            match (Self { link, home: home.clone() }).take_turn().await {
                Err(_) if started.elapsed() < DEAD_WITHIN => {}
                outcome => return outcome,
            }
        }
        let link = Link { connection: patiently(options.connect()).await?, planned_at: Instant::now() };
        let mut fresh = Self { link, home: home.clone() };
        fresh.run(SETTINGS.into()).await?;
        fresh.take_turn().await
    }

    async fn take_turn(mut self) -> Result<Self> {
        if self.link.planned_at.elapsed() > REPLAN_EVERY {
            self.run("DISCARD PLANS".into()).await?;
            self.link.planned_at = Instant::now();
        }
        self.run(BEGIN.into()).await.map(|()| self)
    }

    async fn run(&mut self, sql: String) -> Result<()> {
        patiently(sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut self.link.connection)).await.map(drop)
    }

    async fn fetch_with(&mut self, sql: String, arguments: PgArguments) -> Result<Vec<Row>> {
        patiently(sqlx::query_with(AssertSqlSafe(sql), arguments).fetch_all(&mut self.link.connection)).await.map(rows)
    }
}

/// Adds `given` to the `arguments`, and puts their placeholders for `{rows}`. Each column is one array, so that
/// any number of rows takes one round trip and one plan.
fn with_rows(sql: &str, given: &[Vec<Value>], arguments: &mut PgArguments) -> Result<String> {
    let (width, before) = (given.first().map_or(0, Vec::len), arguments.len());
    for n in 0..width {
        let (mut ints, mut texts) = (Vec::new(), Vec::new());
        for row in given {
            match &row[n] {
                Value::Int(int) => ints.push(*int),
                Value::Text(text) => texts.push(text.as_deref()),
            }
        }
        // One row is the usual case when the service is calm, and cheaper without arrays.
        let added = match (&ints[..], &texts[..]) {
            ([int], []) => arguments.add(int),
            ([], [text]) => arguments.add(text),
            (_, []) => arguments.add(ints),
            ([], _) => arguments.add(texts),
            _ => Err(format!("column{} has both numbers and text", n + 1).into()),
        };
        added.map_err(|error| StoreError::Database(error.to_string()))?;
    }
    let list = |prefix, offset| (1..=width).map(|n| format!("{prefix}{}", offset + n)).collect::<Vec<_>>().join(",");
    let table = match given {
        [_] => format!("VALUES ({})", list("$", before)),
        _ => format!("SELECT * FROM unnest({}) AS given ({})", list("$", before), list("column", 0)),
    };
    Ok(sql.replace("{rows}", &table))
}

#[async_trait]
impl Transaction for Writing {
    async fn fetch(&mut self, sql: &str, params: Vec<Value>) -> Result<Vec<Row>> {
        patiently(query(sql, params).fetch_all(&mut self.link.connection)).await.map(rows)
    }

    async fn fetch_for(&mut self, sql: &str, given: Vec<Vec<Value>>) -> Result<Vec<Row>> {
        if given.is_empty() {
            return Ok(Vec::new());
        }
        let mut arguments = PgArguments::default();
        self.fetch_with(with_rows(sql, &given, &mut arguments)?, arguments).await
    }

    /// As one statement, and so in one round trip.
    async fn write_all(&mut self, writes: Vec<Write>) -> Result<()> {
        let Some(((last, given), others)) = writes.split_last() else { return Ok(()) };
        let (mut sql, mut arguments) = (String::new(), PgArguments::default());
        for (n, (write, given)) in others.iter().enumerate() {
            let lead = if n == 0 { "WITH" } else { "," };
            sql += &format!("{lead} write{n} AS ({}) ", with_rows(write, given, &mut arguments)?);
        }
        self.fetch_with(sql + &with_rows(last, given, &mut arguments)?, arguments).await.map(drop)
    }

    async fn execute(&mut self, sql: &str, params: Vec<Value>) -> Result<u64> {
        Ok(patiently(query(sql, params).execute(&mut self.link.connection)).await?.rows_affected())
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
        self.run(sql + "COMMIT").await?;
        *self.home.slot() = Some(self.link);
        Ok(())
    }
}
