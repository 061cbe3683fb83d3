//! The audit log. An event commits together with the change that it describes.

use super::sql::{Conditions, Row, Write, params};
use super::writer::{Priority, Tx};
use super::{Page, PageRequest, Result, Store};
use crate::domain::audit::{Action, Event, MAX_REFUSALS_PER_TICKET, SERVICE};
use crate::domain::names::{Email, SessionPrefix, TenantName};

const INSERT: &str =
    "INSERT INTO audit (at, action, outcome, actor, email, tenant, session, reason, address, detail, frame) {rows}";

#[derive(Debug, Default)]
pub struct AuditFilter {
    pub user: Option<Email>,
    pub tenant: Option<TenantName>,
    pub session: Option<SessionPrefix>,
    pub action: Option<Action>,
    pub without_frames: bool,
    /// Only events with a higher sequence number.
    pub after: Option<i64>,
}

impl Store {
    /// `observer` is shown each event that this process commits, and must not block. There is one.
    pub fn observe(&self, observer: impl Fn(&Event) + Send + Sync + 'static) {
        let _ = self.writer.observer.set(Box::new(observer));
    }

    pub async fn record(&self, event: Event) -> Result<()> {
        // The service acts by itself only to end things, which must get through an overload.
        let priority = if event.actor == SERVICE { Priority::Urgent } else { Priority::Normal };
        self.writer.gather(priority, |tx| tx.record(event)).await
    }

    /// Like [`Self::record`], until the ticket has [`MAX_REFUSALS_PER_TICKET`].
    pub async fn record_refusal(&self, event: Event) -> Result<()> {
        self.writer
            .write(Priority::Normal, |tx| {
                Box::pin(async move {
                    let count = "SELECT COUNT(*) AS stored FROM audit WHERE session = $1 AND action = $2";
                    let rows = tx.fetch(count, params![event.session, event.action.as_ref()]).await?;
                    let same = |other: &&Event| (&other.session, other.action) == (&event.session, event.action);
                    if rows[0].int("stored")? + (tx.recorded.iter().filter(same).count() as i64)
                        < MAX_REFUSALS_PER_TICKET
                    {
                        tx.record(event);
                    }
                    Ok(())
                })
            })
            .await
    }

    /// Events with their sequence numbers.
    pub async fn audit(&self, filter: AuditFilter, page: PageRequest<i64>) -> Result<Page<(i64, Event), i64>> {
        let _turn =
            if filter.user.is_none() && filter.session.is_none() { self.searches.acquire().await.ok() } else { None };
        let (low, high) = filter.session.as_ref().map(SessionPrefix::bounds).unzip();
        let conditions = Conditions::default()
            .and_some("email = ?", filter.user)
            .and_some("tenant = ?", filter.tenant)
            .and_some("session >= ?", low)
            .and_some("session < ?", high)
            .and_some("action = ?", filter.action.as_ref().map(AsRef::<str>::as_ref))
            .and_some("action <> ?", filter.without_frames.then_some(Action::Frame.as_ref()))
            .and_some("seq > ?", filter.after)
            .and_some("seq < ?", page.after);
        let query = format!("SELECT * FROM audit WHERE {} ORDER BY seq DESC", conditions.sql());
        self.page(&query, conditions, page.size, |row| Ok((row.int("seq")?, event(row)?)), |row| row.int("seq")).await
    }
}

impl Tx {
    /// It is inserted just before the commit, together with the others.
    pub(super) fn record(&mut self, event: Event) {
        self.recorded.push(event);
    }

    pub(super) fn insertion_of_recorded(&self) -> Write {
        let row = |event: &Event| {
            let Event { at, action, outcome, actor, user, tenant, session, reason, address, detail, frame, .. } = event;
            let frame = frame.as_ref().map(|frame| serde_json::json!(frame).to_string());
            params![at, action.as_ref(), outcome, actor, user, tenant, session, reason, address, detail, frame]
        };
        (INSERT, self.recorded.iter().map(row).collect())
    }
}

fn event(row: &Row) -> Result<Event> {
    Ok(Event {
        at: row.time("at")?,
        action: row.text("action")?,
        outcome: row.text("outcome")?,
        actor: row.text("actor")?,
        user: row.maybe_text("email")?,
        tenant: row.maybe_text("tenant")?,
        session: row.maybe_text("session")?,
        reason: row.text("reason")?,
        address: row.text("address")?,
        detail: row.text("detail")?,
        frame: row.maybe_json("frame")?,
        confirms: None,
    })
}
