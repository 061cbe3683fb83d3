//! Sessions that a replica holds by an ext_proc stream, and those that nothing holds.

use std::time::Duration;

use super::sql::{Conditions, params};
use super::transitions::live;
use super::writer::{Priority, Tx};
use super::{Result, Store};
use crate::domain::audit::Event;
use crate::domain::names::SessionId;
use crate::domain::session::{Cause, Session};
use crate::domain::tenant::Tenant;
use crate::domain::time::Time;

impl Store {
    /// Makes this replica the session's holder. `None` unless the session is waiting for one and `fits`.
    pub async fn tether(
        &self,
        id: SessionId,
        fits: impl Fn(&Session) -> bool + Send + Sync + 'static,
        now: Time,
    ) -> Result<Option<Session>> {
        self.writer
            .write(Priority::Normal, move |tx| {
                Box::pin(async move {
                    let waiting = live().always("tether IS NULL").and("id = ?", &id);
                    let found = tx.change(waiting, |session| session.end_if_cut_before_its_tether(now)).await?.pop();
                    let Some(session) = found.filter(|found| found.is_wanted() && found.needs_tether() && fits(found))
                    else {
                        return Ok(None);
                    };
                    // A replica that was taken for dead must be on record again before it holds a session.
                    tx.renew(now).await?;
                    tx.execute("UPDATE sessions SET tether = $2 WHERE id = $1", params![id, *tx.replica]).await?;
                    Ok(Some(session))
                })
            })
            .await
    }

    /// Records what a tether has seen, and applies `change` to its session.
    pub async fn hear_tether(
        &self,
        id: SessionId,
        events: Vec<Event>,
        ending: bool,
        change: impl Fn(&mut Session) + Send + 'static,
    ) -> Result<()> {
        self.writer
            .write(if ending { Priority::Sidecar } else { Priority::Normal }, move |tx| {
                Box::pin(async move {
                    events.into_iter().for_each(|event| tx.record(event));
                    tx.change(Conditions::default().and("id = ?", id), change).await.map(drop)
                })
            })
            .await
    }

    /// Takes back a [`Self::tether`] whose outcome is not known, and whose upgrade was refused.
    pub async fn abandon_tether(&self, id: SessionId, now: Time) -> Result<()> {
        let ours = live()
            .always("carrier = 'tether' AND opened_at IS NULL")
            .and("id = ?", id)
            .and("tether = ?", &*self.replica);
        self.sweep(ours, move |session| session.finish(Cause::NotOpened, now)).await
    }

    /// Ends sessions whose tether has not come. They never opened, and now cannot.
    pub async fn end_untethered(&self, open_timeout: Duration, now: Time) -> Result<()> {
        let overdue = live().always("carrier = 'tether' AND tether IS NULL").and("admitted_at < ?", now - open_timeout);
        self.sweep(overdue, move |session| session.finish(Cause::NotTethered, now)).await
    }

    /// All of the tenant's pods are gone, and so are the sockets that were cut with no way to close them.
    pub async fn end_unwatched(&self, tenant: &Tenant, now: Time) -> Result<()> {
        let cut = live()
            .always("carrier = 'unwatched' AND withdrawn_for IS NOT NULL")
            .and("email = ?", &tenant.email)
            .and("tenant = ?", &tenant.name);
        self.writer
            .write(Priority::Urgent, move |tx| {
                Box::pin(tx.change(cut, move |session| session.finish(Cause::PodGone, now)))
            })
            .await
            .map(drop)
    }
}

impl Tx {
    /// Envoy closes a socket whose tether breaks.
    pub(super) async fn end_orphaned_tethers(&mut self, now: Time) -> Result<()> {
        let orphaned =
            live().always("carrier = 'tether' AND tether IS NOT NULL AND tether NOT IN (SELECT id FROM replicas)");
        self.change(orphaned, |session| session.finish(Cause::ServiceStopped, now)).await.map(drop)
    }
}
