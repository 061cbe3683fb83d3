//! Deleting what is old, a little at a time so that no commit is held up.

use std::time::Duration;

use super::sidecars::IDLE;
use super::sql::params;
use super::writer::Priority;
use super::{Result, Store};
use crate::domain::login;
use crate::domain::ticket::{LEEWAY, MAX_TTL};
use crate::domain::time::{DAY, Time};

const STEP: u64 = 500;

impl Store {
    /// Deletes all but the newest `keep` records of frames, and as many violations that were only reported.
    pub async fn prune_frames(&self, keep: i64) -> Result<()> {
        for kind in ["action = 'frame'", "outcome = 'reported'"] {
            let newest_to_go = format!("SELECT seq FROM audit WHERE {kind} ORDER BY seq DESC LIMIT 1 OFFSET $1");
            let Some(row) = self.database.fetch(&newest_to_go, params![keep]).await?.pop() else { continue };
            let delete = format!(
                "DELETE FROM audit WHERE seq IN (SELECT seq FROM audit WHERE {kind} AND seq <= $1 LIMIT {})",
                10 * STEP
            );
            while self.execute(Priority::Normal, delete.clone(), params![row.int("seq")?]).await? > 0 {}
        }
        Ok(())
    }

    pub async fn prune(&self, keep_sessions: Duration, keep_audit: Duration, now: Time) -> Result<()> {
        // A session's row is what marks its ticket as spent, so it must outlast the ticket.
        let keep_sessions = keep_sessions.max(MAX_TTL + 2 * LEEWAY);
        let old = |table: &str, key: &str, condition: &str| {
            format!("{table} WHERE {key} IN (SELECT {key} FROM {table} WHERE {condition} LIMIT {STEP})")
        };
        let deletions = [
            (old("sessions", "seq", "ended_at < $1"), keep_sessions),
            (format!("audit WHERE at < $1 AND seq IN (SELECT seq FROM audit ORDER BY seq LIMIT {STEP})"), keep_audit),
            (old("sidecars", "id", &format!("changed_at < $1 AND {IDLE}")), DAY),
            (old("logins", "id", "expires_at < $1"), DAY),
            (old("console_logins", "fingerprint", "expires_at < $1"), Duration::ZERO),
            (old("sign_ins", "attempt", "at < $1"), DAY),
            (old("provider_logouts", "name", "at < $1"), login::MAX_AGE + DAY),
            (old("signing_keys", "seq", "valid_until < $1"), Duration::ZERO),
        ];
        for (rows, keep) in deletions {
            while self.execute(Priority::Normal, format!("DELETE FROM {rows}"), params![now - keep]).await? > 0 {}
        }
        Ok(())
    }
}
