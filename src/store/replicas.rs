//! Which processes are running, so that what a dead one held can be taken over.

use std::time::Duration;

use super::sql::params;
use super::writer::{Priority, Tx};
use super::{Result, Store, Topic};
use crate::domain::time::Time;

pub const RENEW_EVERY: Duration = Duration::from_secs(2);
/// A replica that has not renewed for this long may be missing sidecars' reports.
pub const LATE: Duration = Duration::from_secs(5);
/// And after this long it is taken for dead.
const LEASE: Duration = Duration::from_secs(15);
/// In case its release is lost. Longer than any claimed work takes.
const CLAIM_FOR: Duration = Duration::from_mins(10);

impl Store {
    /// With `alone`, this process has the store to itself, so any other that it records is dead.
    pub(super) async fn join(&self, alone: bool, now: Time) -> Result<()> {
        self.writer
            .write(Priority::Urgent, move |tx| {
                Box::pin(async move {
                    if alone {
                        tx.execute("DELETE FROM replicas", params![]).await?;
                    }
                    tx.renew(now).await?;
                    tx.release_orphans(now).await
                })
            })
            .await
    }

    /// Renews this replica's lease, and removes replicas whose leases have run out.
    pub async fn renew_lease(&self, now: Time) -> Result<()> {
        self.writer
            .write(Priority::Urgent, move |tx| {
                Box::pin(async move {
                    // After an outage of the store every lease is old, and the others need time to return.
                    if tx.troubled_at + LEASE < now
                        && tx.execute("DELETE FROM replicas WHERE seen_at < $1", params![now - LEASE]).await? > 0
                    {
                        // Reports that went to the dead one are lost.
                        tx.troubled_at = now;
                        tx.renew(now).await?;
                        tx.release_orphans(now).await?;
                    }
                    tx.announce(Topic::Lease);
                    tx.renew(now).await
                })
            })
            .await
    }

    pub(super) async fn leave(&self, now: Time) -> Result<()> {
        self.writer
            .write(Priority::Normal, move |tx| {
                Box::pin(async move {
                    // The others must go on allowing for whatever this one failed to record.
                    let since = tx.all_hearing_since(now).await?;
                    tx.execute("UPDATE replicas SET troubled_at = $1 WHERE troubled_at < $1", params![since]).await?;
                    tx.execute("DELETE FROM replicas WHERE id = $1", params![*tx.replica]).await?;
                    tx.release_orphans(now).await
                })
            })
            .await
    }

    /// Whether this replica now has the work called `name`.
    pub async fn claim(&self, name: &str, now: Time) -> Result<bool> {
        let upsert = "INSERT INTO claims (name, replica, until) VALUES ($1, $2, $3)
            ON CONFLICT (name) DO UPDATE SET replica = $2, until = $3
            WHERE claims.replica = $2 OR claims.until < $4 OR claims.replica NOT IN (SELECT id FROM replicas)";
        Ok(self.execute(Priority::Urgent, upsert.into(), params![name, *self.replica, now + CLAIM_FOR, now]).await? > 0)
    }

    pub async fn release(&self, name: &str) -> Result<()> {
        let delete = "DELETE FROM claims WHERE name = $1 AND replica = $2";
        self.execute(Priority::Urgent, delete.into(), params![name, *self.replica]).await.map(drop)
    }
}

impl Tx {
    pub(super) async fn renew(&mut self, now: Time) -> Result<()> {
        let upsert = "INSERT INTO replicas (id, seen_at, troubled_at) VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE
            SET seen_at = $2, troubled_at = CASE WHEN replicas.troubled_at > $3 THEN replicas.troubled_at ELSE $3 END";
        self.execute(upsert, params![*self.replica, now, self.troubled_at]).await.map(drop)
    }

    /// Since when every replica has been able to record what sidecars report.
    pub(super) async fn all_hearing_since(&mut self, now: Time) -> Result<Time> {
        let query =
            "SELECT MAX(CASE WHEN id <> $1 AND seen_at < $2 THEN $3 ELSE troubled_at END) AS since FROM replicas";
        let since = self.fetch(query, params![*self.replica, now - LATE, now]).await?[0].maybe_time("since")?;
        Ok(since.unwrap_or_default().max(self.troubled_at))
    }

    async fn release_orphans(&mut self, now: Time) -> Result<()> {
        let update = format!(
            "{} WHERE stream IS NOT NULL AND COALESCE(replica, '') NOT IN (SELECT id FROM replicas) RETURNING id",
            super::sidecars::DETACH
        );
        for row in self.fetch(&update, params![now]).await? {
            // If that replica lives after all, its stream finds its claim void and the sidecar reconnects.
            self.announce(Topic::Lanes(row.text("id")?));
        }
        self.end_orphaned_tethers(now).await
    }
}
