//! Reading sessions.

use strum::EnumString;

use super::sql::{Conditions, Row, params};
use super::{Page, PageRequest, Result, Store, StoreError};
use crate::domain::lane::Lane;
use crate::domain::names::{Email, SessionId, SessionPrefix, TenantName};
use crate::domain::session::{Carrier, Client, Cut, End, Session, Totals, Traffic, Withdrawal};
use crate::domain::time::Time;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, EnumString)]
#[strum(ascii_case_insensitive)]
pub enum Liveness {
    #[default]
    Live,
    Closed,
    All,
}

#[derive(Debug, Default)]
pub struct SessionFilter {
    pub user: Option<Email>,
    pub tenant: Option<TenantName>,
    pub address: Option<String>,
    /// Part of the id, user, tenant or address.
    pub search: Option<String>,
    pub liveness: Liveness,
}

/// Always true. A query that goes through all live sessions needs it for their index on PostgreSQL.
pub(super) const BY_SEQ: &str = "admitted_at > 0";
const SEARCH: &str = "id || ' ' || email || ' ' || tenant || ' ' || address LIKE ? ESCAPE '!'";

fn escape_like(text: &str) -> String {
    text.replace('!', "!!").replace('%', "!%").replace('_', "!_")
}

impl Store {
    pub async fn totals(&self) -> Result<Totals> {
        let query = format!("SELECT COUNT(*) AS live, COUNT(*) FILTER (WHERE withdrawn_for = 'cut' AND carrier <> 'unwatched') AS pending,
                         (SELECT COUNT(stream) FROM sidecars) AS connected
                     FROM sessions WHERE ended_at IS NULL AND {BY_SEQ}");
        let row = &self.database.fetch(&query, params![]).await?[0];
        Ok(Totals { sessions: row.int("live")?, pending_cuts: row.int("pending")?, sidecars: row.int("connected")? })
    }

    pub async fn sessions(&self, filter: SessionFilter, page: PageRequest<i64>) -> Result<Page<Session, i64>> {
        let _turn = if filter.liveness != Liveness::Live && filter.user.is_none() {
            self.searches.acquire().await.ok()
        } else {
            None
        };
        let conditions = Conditions::default()
            .always(BY_SEQ)
            .and_some("email = ?", filter.user)
            .and_some("tenant = ?", filter.tenant)
            .and_some("address = ?", filter.address)
            .and_some(SEARCH, filter.search.map(|text| format!("%{}%", escape_like(&text.to_ascii_lowercase()))))
            .and_some("seq < ?", page.after);
        // Live and ended sessions have indexes of their own, which only such a query uses.
        let newest = |liveness: &str| {
            let (conditions, limit) = (conditions.sql(), page.size + 1);
            format!(
                "SELECT * FROM (SELECT * FROM sessions WHERE {conditions} AND ended_at {liveness} ORDER BY seq DESC LIMIT {limit}) AS part"
            )
        };
        let parts = match filter.liveness {
            Liveness::Live => newest("IS NULL"),
            Liveness::Closed => newest("IS NOT NULL"),
            Liveness::All => format!("{} UNION ALL {}", newest("IS NULL"), newest("IS NOT NULL")),
        };
        self.page(&format!("{parts} ORDER BY seq DESC"), conditions, page.size, session, |row| row.int("seq")).await
    }

    pub async fn session(&self, id: &SessionId) -> Result<Option<Session>> {
        self.database
            .look_up("SELECT * FROM sessions WHERE id = $1", params![id])
            .await?
            .first()
            .map(session)
            .transpose()
    }

    /// Up to five matches, live or not. Were ended ones left out, a prefix typed for a session that
    /// has just ended could pick a bystander.
    pub async fn find_sessions(&self, prefix: &SessionPrefix) -> Result<Vec<Session>> {
        let (low, high) = prefix.bounds();
        let query = "SELECT * FROM sessions WHERE id >= $1 AND id < $2 ORDER BY id LIMIT 5";
        self.database.look_up(query, params![low, high]).await?.iter().map(session).collect()
    }

    pub async fn next_scheduled_cut(&self) -> Result<Option<Time>> {
        let query = "SELECT MIN(cut_due_at) AS due FROM sessions
                     WHERE ended_at IS NULL AND withdrawn_for IS NULL AND cut_due_at IS NOT NULL";
        self.database.fetch(query, params![]).await?[0].maybe_time("due")
    }
}

pub(super) fn session(row: &Row) -> Result<Session> {
    let cut = |due_at| -> Result<_> {
        Ok(Cut {
            due_at,
            by: row.text("cut_by")?,
            reason: row.text("cut_reason")?,
            trace: row.maybe_text("cut_trace")?,
        })
    };
    let withdrawal = |cause| row.int("withdrawal_acked").map(|acked| Withdrawal { cause, acknowledged: acked != 0 });
    let end = |at| row.text("end_cause").map(|cause| End { at, cause });
    Ok(Session {
        id: row.text("id")?,
        user: row.text("email")?,
        tenant: row.text("tenant")?,
        login: row.maybe_text("login")?,
        carrier: match row.0.text("carrier")? {
            Some("lane") => Carrier::Lane(row.text("sidecar")?, Lane(row.int("lane")?)),
            Some("tether") => Carrier::Tether,
            Some("unwatched") => Carrier::Unwatched,
            _ => return Err(StoreError::Corrupt("carrier")),
        },
        inspected: row.int("inspected")? != 0,
        client: Client {
            address: row.text("address")?,
            user_agent: row.text("user_agent")?,
            origin: row.text("origin")?,
        },
        admitted_at: row.time("admitted_at")?,
        expires_at: row.time("expires_at")?,
        seen_at: row.time("seen_at")?,
        opened_at: row.maybe_time("opened_at")?,
        traffic: Traffic { bytes_in: row.int("bytes_in")?, bytes_out: row.int("bytes_out")? },
        cut: row.maybe_time("cut_due_at")?.map(cut).transpose()?,
        withdrawal: row.maybe_text("withdrawn_for")?.map(withdrawal).transpose()?,
        end: row.maybe_time("ended_at")?.map(end).transpose()?,
    })
}
