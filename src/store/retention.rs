//! Deleting what is old, a little at a time so that no commit is held up.

use std::time::Duration;

use super::sidecars::IDLE;
use super::sql::params;
use super::writer::Priority;
use super::{Result, Store};
use crate::domain::ticket::{LEEWAY, MAX_TTL};
use crate::domain::time::{DAY, Time};

const STEP: u64 = 500;

impl Store {
    pub async fn prune(&self, keep_sessions: Duration, keep_audit: Duration, now: Time) -> Result<()> {
        // A session's row is what marks its ticket as spent, so it must outlast the ticket.
        let keep_sessions = keep_sessions.max(MAX_TTL + 2 * LEEWAY);
        let deletions = [
            (
                format!("sessions WHERE seq IN (SELECT seq FROM sessions WHERE ended_at < $1 LIMIT {STEP})"),
                keep_sessions,
            ),
            (format!("audit WHERE at < $1 AND seq IN (SELECT seq FROM audit ORDER BY seq LIMIT {STEP})"), keep_audit),
            (
                format!("sidecars WHERE id IN (SELECT id FROM sidecars WHERE changed_at < $1 AND {IDLE} LIMIT {STEP})"),
                DAY,
            ),
        ];
        for (rows, keep) in deletions {
            while self.execute(Priority::Normal, format!("DELETE FROM {rows}"), params![now - keep]).await? > 0 {}
        }
        Ok(())
    }
}
