//! The operator API: one set of handlers, served as gRPC and as JSON on one port, and the console.

mod console;
mod cut;
mod grpc;
mod json;
mod keys;
mod kill;
mod lists;
#[cfg(test)]
mod openapi;
mod sign_in;

use std::sync::Arc;

use http::HeaderMap;
pub use sign_in::SignIn;

use crate::domain::audit::{Action, Actor, Event};
use crate::domain::error::{ApiError, Code};
use crate::domain::operator::{Operator, Role};
use crate::domain::secret::{Holders, bearer};
use crate::domain::time::Time;
use crate::extract::header_text;
use crate::input;
use crate::kill::Killer;
use crate::listener::Peer;
use crate::mint::Minter;
use crate::proto::{MintTicketRequest, MintTicketResponse};
use crate::store::Store;
use crate::telemetry::{Metrics, traces};

type Result<T> = std::result::Result<T, ApiError>;

pub struct Api {
    pub store: Store,
    pub minter: Arc<Minter>,
    pub killer: Arc<Killer>,
    pub operators: Holders<Operator>,
    pub sign_in: Option<SignIn>,
    pub metrics: Arc<Metrics>,
}

pub async fn router(api: Api) -> anyhow::Result<axum::Router> {
    let api = Arc::new(api);
    Ok(grpc::router(api.clone()).await?.reset_fallback().merge(json::router(api)))
}

/// An authenticated operator, whose roles each handler has yet to check.
struct Caller {
    operator: Operator,
    address: String,
    traceparent: Option<String>,
}

impl Caller {
    fn require(&self, role: Role) -> Result<Actor> {
        let name = &self.operator.name;
        if !self.operator.may(role) {
            return Err(Code::Forbidden
                .because(format!("operator {name} lacks the role \"{role}\"; add it to that operator's roles")));
        }
        Ok(self.actor())
    }

    fn actor(&self) -> Actor {
        Actor { name: self.operator.name.clone(), address: self.address.clone() }
    }
}

impl Api {
    async fn authenticate(&self, headers: &HeaderMap, extensions: &http::Extensions) -> Result<Caller> {
        let token = header_text(headers, "authorization").and_then(bearer);
        let operator = match token {
            Some(token) => self.operators.find(token).cloned(),
            None => self.signed_in(headers).await?.map(|(_, operator)| operator),
        };
        match operator {
            Some(operator) => Ok(Caller {
                operator,
                address: Peer::address(extensions),
                traceparent: header_text(headers, traces::HEADER).map(Into::into),
            }),
            None => {
                self.metrics.unauthenticated("operator");
                let problem = if token.is_some() {
                    "no operator has this token"
                } else {
                    "send an operator token as Authorization: Bearer"
                };
                Err(Code::Unauthorized.because(problem))
            }
        }
    }

    /// For calls that change something: an attempt without the role is audited too.
    async fn authorize(&self, caller: &Caller, role: Role, action: Action) -> Result<Actor> {
        let allowed = caller.require(role);
        if allowed.is_err() {
            self.store
                .record(Event { reason: "FORBIDDEN".into(), ..caller.actor().did(Time::now(), action, "refused") })
                .await?;
        }
        allowed
    }

    async fn mint_ticket(&self, caller: Caller, request: MintTicketRequest) -> Result<MintTicketResponse> {
        let actor = self.authorize(&caller, Role::Mint, Action::Mint).await?;
        self.minter.mint(&input::required("email", &request.email)?, None, &actor).await.map(Into::into)
    }
}
