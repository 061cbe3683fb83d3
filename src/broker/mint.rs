//! Minting. No ticket leaves before its audit event is on disk.

use std::sync::Arc;
use std::time::Duration;

use super::Result;
use crate::api_error::Code;
use crate::domain::audit::{Action, Actor, Event};
use crate::domain::login::Login;
use crate::domain::names::Email;
use crate::domain::tenant::{Tenant, Tenants};
use crate::domain::ticket::Claims;
use crate::domain::time::Time;
use crate::keyring::Keyring;
use crate::proto::{MintTicketResponse, timestamp};
use crate::store::Store;

pub struct Minter {
    pub store: Store,
    pub keyring: Arc<Keyring>,
    pub tenants: Tenants,
    pub ttl: Duration,
}

impl Minter {
    /// With no `login`, an operator is minting for a backend that has a login of its own.
    pub async fn mint(&self, user: &Email, login: Option<&Login>, actor: &Actor) -> Result<MintTicketResponse> {
        let now = Time::now();
        let tenant = match self.tenant(user, login.is_some()).await {
            Ok(tenant) => tenant,
            Err(error) => {
                let reason = <&str>::from(error.code).into();
                self.store
                    .record(Event { user: Some(user.clone()), reason, ..actor.did(now, Action::Mint, "refused") })
                    .await?;
                return Err(error);
            }
        };
        let claims = Claims { login: login.map(|login| login.id.clone()), ..Claims::new(&tenant, self.ttl, now) };
        let ticket = self.keyring.keys()[0].sign(&claims)?;
        self.store.record(actor.did(now, Action::Mint, "minted").about_ticket(&claims)).await?;
        Ok(MintTicketResponse {
            gateway_url: tenant.gateway_url.to_string(),
            bootstrap_token: ticket.expose().into(),
            tenant: tenant.name.to_string(),
            session_id: claims.session.to_string(),
            expires_at: timestamp(claims.expires_at()),
        })
    }

    /// A browser cannot see why an upgrade fails, so it is told here when the pod is not there.
    async fn tenant(&self, user: &Email, for_browser: bool) -> Result<Arc<Tenant>> {
        let tenant = self
            .tenants
            .resolve(user)
            .map_err(|unresolved| Code::from(unresolved).because(format!("{user}: {unresolved}")))?;
        if for_browser && !self.store.has_connected_sidecar(&tenant.name).await? {
            return Err(Code::PodNotReady.because(format!("the pod of {user} is not ready; try again")));
        }
        Ok(tenant)
    }
}
