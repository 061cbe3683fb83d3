//! Minting. No ticket leaves before its audit event is on disk.

use std::sync::Arc;
use std::time::Duration;

use crate::api_error::{ApiError, Code};
use crate::domain::audit::{Action, Actor, Event};
use crate::domain::names::Email;
use crate::domain::tenant::Tenants;
use crate::domain::ticket::{Claims, SigningKey};
use crate::domain::time::Time;
use crate::proto::{MintTicketResponse, timestamp};
use crate::store::Store;

pub struct Minter {
    pub store: Store,
    /// The first one signs.
    pub keys: Arc<[SigningKey]>,
    pub tenants: Tenants,
    pub ttl: Duration,
}

impl Minter {
    pub async fn mint(&self, user: &Email, actor: &Actor) -> Result<MintTicketResponse, ApiError> {
        let now = Time::now();
        let tenant = match self.tenants.resolve(user) {
            Ok(tenant) => tenant,
            Err(unresolved) => {
                let code = Code::from(unresolved);
                let refused = Event {
                    user: Some(user.clone()),
                    reason: <&str>::from(code).into(),
                    ..actor.did(now, Action::Mint, "refused")
                };
                self.store.record(refused).await?;
                return Err(code.because(format!("{user}: {unresolved}")));
            }
        };
        let claims = Claims::new(&tenant, self.ttl, now);
        let ticket = self.keys[0].sign(&claims).map_err(|error| Code::Internal.because(error.to_string()))?;
        self.store.record(actor.did(now, Action::Mint, "minted").about_ticket(&claims)).await?;
        Ok(MintTicketResponse {
            gateway_url: tenant.gateway_url.to_string(),
            bootstrap_token: ticket.expose().into(),
            tenant: tenant.name.to_string(),
            session_id: claims.session.to_string(),
            expires_at: timestamp(claims.expires_at()),
        })
    }
}
