//! Locks. Setting one ends the user's logins and orders every cut in the same commit, and admission
//! reads it in its own, so no socket slips between the two.

use serde_json::json;

use super::sql::{Conditions, Row, params};
use super::transitions::live;
use super::writer::{Priority, Tx};
use super::{Page, PageRequest, Result, Store};
use crate::domain::audit::Event;
use crate::domain::lock::Lock;
use crate::domain::names::Email;
use crate::domain::session::Cut;
use crate::domain::time::Time;

const BY_EMAIL: &str = "SELECT * FROM locks WHERE email = $1";

impl Store {
    pub async fn lock(&self, user: &Email) -> Result<Option<Lock>> {
        self.database.look_up(BY_EMAIL, params![user]).await?.first().map(lock).transpose()
    }

    /// Returns the lock as stored, and the number of live sessions that are now cut.
    pub async fn set_lock(&self, new: Lock, event: Event) -> Result<(Lock, usize)> {
        self.writer
            .write(Priority::Urgent, move |tx| {
                Box::pin(async move {
                    let lock = tx.lock(&new.user).await?.into_iter().fold(new, Lock::following);
                    tx.save_lock(&lock).await?;
                    tx.record(event.clone());
                    let cut = Cut { due_at: event.at, by: lock.by.clone(), reason: lock.reason.clone(), trace: None };
                    let sessions = tx
                        .change(live().and("email = ?", &lock.user), |session| session.order_cut(cut.clone(), event.at))
                        .await?;
                    tx.end_logins(
                        Conditions::default().and("email = ?", &lock.user).and("expires_at > ?", event.at),
                        &event,
                    )
                    .await?;
                    tx.end_console_logins(Conditions::default().and("email = ?", &lock.user), &event).await?;
                    Ok((lock, sessions.len()))
                })
            })
            .await
    }

    /// Applies `change`, and records the event that it returns. `None` if the user has no lock.
    pub async fn change_lock(
        &self,
        user: &Email,
        change: impl FnOnce(&mut Lock) -> Option<Event> + Send + 'static,
    ) -> Result<Option<Lock>> {
        let user = user.clone();
        self.writer
            .write(Priority::Urgent, move |tx| {
                Box::pin(async move {
                    let Some(mut lock) = tx.lock(&user).await? else { return Ok(None) };
                    if let Some(event) = change(&mut lock) {
                        tx.record(event);
                    }
                    tx.save_lock(&lock).await?;
                    Ok(Some(lock))
                })
            })
            .await
    }

    /// Those that stand, and those whose holds have yet to be undone.
    pub async fn locks(&self, user: Option<Email>, page: PageRequest<Email>) -> Result<Page<Lock, Email>> {
        let conditions = Conditions::default()
            .always("(lifted = 0 OR settled = 0)")
            .and_some("email = ?", user)
            .and_some("email > ?", page.after);
        let query = format!("SELECT * FROM locks WHERE {} ORDER BY email", conditions.sql());
        self.page(&query, conditions, page.size, lock, |row| row.text("email")).await
    }

    /// Those with steps to do, holds to undo, or an expiry that has come.
    pub async fn unsettled_locks(&self, now: Time) -> Result<Vec<Lock>> {
        let query = "SELECT * FROM locks WHERE (lifted = 0 OR settled = 0) AND (settled = 0 OR expires_at <= $1)";
        self.database.fetch(query, params![now]).await?.iter().map(lock).collect()
    }

    pub async fn locks_with_holds(&self) -> Result<Vec<Lock>> {
        let query = "SELECT * FROM locks WHERE (lifted = 0 OR settled = 0) AND holds <> '[]'";
        self.database.fetch(query, params![]).await?.iter().map(lock).collect()
    }
}

impl Tx {
    pub(super) async fn lock(&mut self, user: &Email) -> Result<Option<Lock>> {
        self.fetch(BY_EMAIL, params![user]).await?.first().map(lock).transpose()
    }

    async fn save_lock(&mut self, lock: &Lock) -> Result<()> {
        let upsert = "INSERT INTO locks
            (email, generation, killed_at, lifted, expires_at, actor, reason, pod_action, steps, holds, settled, revoked)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)
            ON CONFLICT (email) DO UPDATE SET generation = $2, killed_at = $3, lifted = $4, expires_at = $5, actor = $6,
                reason = $7, pod_action = $8, steps = $9, holds = $10, settled = $11, revoked = $12";
        let Lock { user, generation, killed_at, lifted, expires_at, by, reason, pod_action, steps, revoked, holds } =
            lock;
        let (steps, holds) = (json!(steps).to_string(), json!(holds).to_string());
        let params = params![
            user,
            generation,
            killed_at,
            lifted,
            expires_at,
            by,
            reason,
            pod_action.as_ref(),
            steps,
            holds,
            lock.is_settled(),
            revoked
        ];
        self.execute(upsert, params).await.map(drop)
    }
}

fn lock(row: &Row) -> Result<Lock> {
    Ok(Lock {
        user: row.text("email")?,
        generation: row.int("generation")?,
        killed_at: row.time("killed_at")?,
        lifted: row.int("lifted")? != 0,
        expires_at: row.maybe_time("expires_at")?,
        by: row.text("actor")?,
        reason: row.text("reason")?,
        pod_action: row.text("pod_action")?,
        revoked: row.int("revoked")? != 0,
        steps: row.maybe_json("steps")?.unwrap_or_default(),
        holds: row.maybe_json("holds")?.unwrap_or_default(),
    })
}
