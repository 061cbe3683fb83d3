//! Admission: checking the lock, spending the ticket, taking a lane and recording the session are one
//! durable step.

use super::sql::params;
use super::writer::{Priority, Tx};
use super::{Result, Store, Topic};
use crate::domain::audit::Event;
use crate::domain::decision::{Permit, Standing, Via};
use crate::domain::lane::Lane;
use crate::domain::names::SidecarId;
use crate::domain::refusal::Refusal;
use crate::domain::session::{Carrier, Session};
use crate::domain::time::Time;

impl Store {
    /// A refusal changes nothing, and leaves the ticket unspent.
    pub async fn admit(&self, permit: Permit, via: Via, now: Time) -> Result<Result<Session, Refusal>> {
        // The service's own connection is part of a kill, which must get through an overload.
        let priority = if permit.claims().for_service { Priority::Urgent } else { Priority::Normal };
        self.writer
            .write(priority, move |tx| {
                Box::pin(async move {
                    let verdict = permit.admit(&via, standing(tx, &permit, via.sidecar(), now).await?, now);
                    if let Ok(session) = &verdict {
                        insert(tx, session).await?;
                        tx.record(Event::admission(session, permit.claims()));
                    }
                    Ok(verdict)
                })
            })
            .await
    }
}

async fn standing(tx: &mut Tx, permit: &Permit, sidecar: Option<&SidecarId>, now: Time) -> Result<Standing> {
    let query = "SELECT
        (SELECT COUNT(*) FROM sessions WHERE id = $1) AS spent,
        (SELECT COUNT(*) FROM sessions WHERE email = $2 AND ended_at IS NULL AND withdrawn_for IS NULL
            AND carrier <> 'unwatched') AS live,
        (SELECT next_lane FROM sidecars WHERE id = $3 AND next_lane < ready_until) AS spare,
        (SELECT expires_at FROM logins WHERE id = $4 AND ended_at IS NULL) AS login_until,
        (SELECT COUNT(*) FROM locks WHERE email = $2 AND lifted = 0 AND (expires_at IS NULL OR expires_at > $5)) AS locked,
        (SELECT generation FROM locks WHERE email = $2) AS generation";
    let claims = permit.claims();
    let row = &tx.fetch(query, params![claims.session, claims.user, sidecar, claims.login, now]).await?[0];
    Ok(Standing {
        locked: row.int("locked")? > 0,
        generation: row.maybe_int("generation")?.unwrap_or(0),
        ticket_spent: row.int("spent")? > 0,
        login_until: row.maybe_time("login_until")?,
        live_sessions: row.int("live")?,
        spare: row.maybe_int("spare")?.map(Lane),
    })
}

async fn insert(tx: &mut Tx, session: &Session) -> Result<()> {
    let Session { id, user, tenant, login, carrier, inspected, client, admitted_at, expires_at, .. } = session;
    let (sidecar, lane) = match carrier {
        Carrier::Lane(sidecar, lane) => {
            tx.execute("UPDATE sidecars SET next_lane = $2 WHERE id = $1", params![sidecar, lane.next()]).await?;
            if lane.next().spares_end() != lane.spares_end() {
                tx.announce(Topic::Lanes(sidecar.clone()));
            }
            (sidecar.as_str(), *lane)
        }
        Carrier::Tether | Carrier::Unwatched => (id.as_str(), Lane(0)),
    };
    let insert = "INSERT INTO sessions
        (id, email, tenant, sidecar, lane, address, user_agent, origin, admitted_at, seen_at, expires_at, login,
         carrier, inspected)
        VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $9, $10, $11, $12, $13)";
    let params = params![
        id,
        user,
        tenant,
        sidecar,
        lane,
        client.address,
        client.user_agent,
        client.origin,
        admitted_at,
        expires_at,
        login,
        carrier.as_ref(),
        inspected
    ];
    tx.execute(insert, params).await.map(drop)
}
