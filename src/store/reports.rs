//! Applying what sidecars report about their sessions.

use std::collections::HashMap;
use std::time::Duration;

use super::sessions::session;
use super::sql::params;
use super::writer::{Priority, Tx};
use super::{Result, Store};
use crate::domain::lane::Lane;
use crate::domain::names::{SessionId, SidecarId};
use crate::domain::session::{Carrier, Report};
use crate::domain::time::Time;

const BY_ID: &str = "SELECT sessions.* FROM ({rows}) AS named CROSS JOIN sessions WHERE id = named.column1";
/// As a join, PostgreSQL would go through every live session if its statistics were taken when there was none.
pub(super) const BY_LANE: &str = "SELECT * FROM sessions WHERE seq IN (SELECT
    (SELECT seq FROM sessions WHERE sidecar = named.column1 AND lane = named.column2 AND ended_at IS NULL)
    FROM ({rows}) AS named)";

/// How an access log entry names its session.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Session(SessionId),
    Lane(Lane),
}

pub type Entry = (Subject, Report);

pub struct Heard {
    sidecar: SidecarId,
    entries: Vec<Entry>,
    open_timeout: Duration,
    now: Time,
}

impl Store {
    /// Applies a sidecar's access log. Entries about any other sidecar's sessions match nothing.
    pub async fn hear(&self, sidecar: SidecarId, entries: Vec<Entry>, open_timeout: Duration, now: Time) -> Result<()> {
        let confirms = entries.iter().any(|(_, report)| *report == Report::LaneClosed);
        let priority = if confirms { Priority::Sidecar } else { Priority::Normal };
        self.writer.gather(priority, move |tx| tx.reports.push(Heard { sidecar, entries, open_timeout, now })).await
    }
}

impl Tx {
    pub(super) async fn apply_reports(&mut self) -> Result<()> {
        let all = std::mem::take(&mut self.reports);
        let entries = || all.iter().flat_map(|heard| heard.entries.iter().map(move |entry| (heard, entry)));
        let (mut ids, mut lanes) = (Vec::new(), Vec::new());
        for (heard, (subject, _)) in entries() {
            match subject {
                Subject::Session(id) => ids.push(params![id]),
                Subject::Lane(lane) => lanes.push(params![heard.sidecar, lane]),
            }
        }
        let mut rows = self.fetch_for(BY_ID, ids).await?;
        rows.extend(self.fetch_for(BY_LANE, lanes).await?);

        // Each session once, as it was and as it becomes, under both of its names.
        let (mut sessions, mut positions) = (Vec::new(), HashMap::new());
        for row in &rows {
            let found = session(row)?;
            let Carrier::Lane(sidecar, lane) = found.carrier.clone() else { continue };
            let by_id = (sidecar.clone(), Subject::Session(found.id.clone()));
            if !positions.contains_key(&by_id) {
                positions.extend([(by_id, sessions.len()), ((sidecar, Subject::Lane(lane)), sessions.len())]);
                sessions.push((found.clone(), found));
            }
        }
        for (heard, (subject, report)) in entries() {
            if let Some(position) = positions.get(&(heard.sidecar.clone(), subject.clone())) {
                sessions[*position].1.hear(*report, heard.open_timeout, heard.now);
            }
        }
        self.save(&sessions).await
    }
}
