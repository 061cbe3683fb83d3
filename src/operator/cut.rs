//! An operator's cut.

use std::time::Duration;

use tracing::Instrument;

use super::{Api, Caller, Result};
use crate::domain::audit::{Action, Event};
use crate::domain::cut::CutOrder;
use crate::domain::error::Code;
use crate::domain::names::SessionPrefix;
use crate::domain::operator::Role;
use crate::domain::session::Session;
use crate::domain::time::{DAY, Time};
use crate::input;
use crate::kill::cut_session;
use crate::proto::{CutSessionRequest, CutSessionResponse};
use crate::telemetry::traces;

impl Api {
    pub(super) async fn cut_session(&self, caller: Caller, request: CutSessionRequest) -> Result<CutSessionResponse> {
        let actor = self.authorize(&caller, Role::Cut, Action::Cut).await?;
        let reason = input::reason(&request.reason)?;
        let after = input::duration("after", &request.after, Duration::ZERO, 24 * DAY)?.unwrap_or_default();
        match self.find(&request.id).await {
            Ok(session) => {
                let span = tracing::info_span!(target: traces::TARGET, "cut", otel.kind = "server", session = %session.id, sidecar = session.sidecar().map(|id| id.as_str()));
                cut_session(&self.store, session, CutOrder { actor, reason, after, revoke_login: request.revoke_login })
                    .instrument(traces::continuing(caller.traceparent.as_deref(), span))
                    .await
                    .map(|outcome| CutSessionResponse::at(Time::now(), outcome))
            }
            Err(error) => {
                self.store
                    .record(Event {
                        reason,
                        detail: error.message.clone(),
                        ..actor.did(Time::now(), Action::Cut, "refused")
                    })
                    .await?;
                Err(error)
            }
        }
    }

    pub(super) async fn find(&self, id: &str) -> Result<Session> {
        let prefix: SessionPrefix =
            id.parse().map_err(|problem| Code::NotFound.because(format!("there is no such session: {problem}")))?;
        let mut matches = self.store.find_sessions(&prefix).await?;
        if matches.len() > 1 {
            let ids: Vec<_> = matches.iter().map(|session| session.id.as_str()).collect();
            let message =
                format!("{prefix} starts the id of more than one session ({}); give more of it", ids.join(", "));
            return Err(Code::AmbiguousSession.because(message));
        }
        matches.pop().ok_or_else(|| {
            Code::NotFound.because(format!("there is no session {prefix}; `lanekeeper sessions` lists the live ones"))
        })
    }
}
