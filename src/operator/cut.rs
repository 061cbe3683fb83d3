//! Cutting one session.

use std::time::Duration;

use tokio::time::timeout;

use super::input::{self, invalid};
use super::{Api, Caller, Result};
use crate::api_error::{ApiError, Code};
use crate::domain::audit::{Action, Event};
use crate::domain::names::{SessionId, SessionPrefix};
use crate::domain::operator::Role;
use crate::domain::session::{Cut, Session};
use crate::domain::time::{DAY, Time, parse_duration};
use crate::proto::{self, CutSessionRequest, CutSessionResponse};
use crate::store::Topic;

/// How long the caller is kept waiting for the sidecar's confirmation.
const CONFIRMATION_WAIT: Duration = Duration::from_secs(3);

impl Api {
    pub(super) async fn cut_session(&self, caller: Caller, request: CutSessionRequest) -> Result<CutSessionResponse> {
        let actor = self.authorize(&caller, Role::Cut, Action::Cut).await?;
        let prefix: SessionPrefix = request
            .id
            .parse()
            .map_err(|problem| Code::NotFound.because(format!("there is no such session: {problem}")))?;
        let reason = input::reason(&request.reason)?;
        let after = match request.after.trim() {
            "" => Duration::ZERO,
            text => parse_duration(text, Duration::ZERO, 24 * DAY).map_err(|problem| invalid("after", problem))?,
        };

        let now = Time::now();
        let cut = Cut { due_at: now + after, by: actor.name.clone(), reason: reason.clone() };
        let mut event = Event { reason, ..actor.did(now, Action::Cut, "refused") };
        let id = match self.find(&prefix).await {
            Ok(session) => session.id,
            Err(error) => {
                self.store.record(Event { detail: error.message.clone(), ..event }).await?;
                return Err(error);
            }
        };
        if !after.is_zero() {
            event.detail = format!("due at {}", cut.due_at);
        }

        let ended = self.store.watch(Topic::Session(id.clone()));
        let mut session = self.store.cut(id.clone(), cut, event).await?.ok_or_else(|| not_found(&prefix))?;
        let already_closed = session.end.is_some();
        if !already_closed && session.withdrawal.is_some() {
            let _ = timeout(CONFIRMATION_WAIT, ended.changed()).await;
            session = self.find(&(&id).into()).await?;
        }
        let sidecar = if session.end.is_none() { self.store.sidecar(&session.sidecar).await? } else { None };
        Ok(CutSessionResponse {
            state: if session.end.is_some() { "closed" } else { "pending" }.into(),
            cause: proto::text(session.pending_cause(sidecar.as_ref())),
            already_closed,
            session: Some(proto::Session::at(Time::now(), session)),
        })
    }

    async fn find(&self, prefix: &SessionPrefix) -> Result<Session> {
        let mut matches = self.store.find_sessions(prefix).await?;
        if matches.len() > 1 {
            let ids: Vec<_> = matches.iter().map(|session| &session.id).map(SessionId::as_str).collect();
            let message =
                format!("{prefix} starts the id of more than one session ({}); give more of it", ids.join(", "));
            return Err(Code::AmbiguousSession.because(message));
        }
        matches.pop().ok_or_else(|| not_found(prefix))
    }
}

fn not_found(prefix: &SessionPrefix) -> ApiError {
    Code::NotFound.because(format!("there is no session {prefix}; `lanekeeper sessions` lists the live ones"))
}
