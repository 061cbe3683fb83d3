//! The provider's description of itself.

use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::Url;

use super::{Provider, Result, unavailable};
use crate::domain::address::check_transport;
use crate::domain::text::clip;

/// How long an answer or a failure stands. This bounds what strangers can make us ask.
const FRESH_FOR: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
pub struct Discovery {
    pub issuer: String,
    pub authorization_endpoint: Url,
    pub token_endpoint: Url,
    pub jwks_uri: Url,
    pub userinfo_endpoint: Option<Url>,
    pub end_session_endpoint: Option<Url>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

impl Discovery {
    pub fn takes_basic_auth(&self) -> bool {
        self.token_endpoint_auth_methods_supported
            .as_ref()
            .is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"))
    }
}

#[derive(Default)]
pub struct Cache {
    latest: Mutex<Option<(Instant, Result<Arc<Discovery>>)>>,
    last_good: RwLock<Option<Arc<Discovery>>>,
}

impl Cache {
    pub fn last_good(&self) -> Option<Arc<Discovery>> {
        self.last_good.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl Provider {
    pub(super) async fn discovered(&self) -> Result<Arc<Discovery>> {
        match self.discovery.last_good() {
            Some(known) => Ok(known),
            None => self.discover_now().await,
        }
    }

    /// Callers that come during a fetch share its result.
    pub(super) async fn discover_now(&self) -> Result<Arc<Discovery>> {
        let mut latest = self.discovery.latest.lock().await;
        if let Some((_, outcome)) = latest.as_ref().filter(|(at, _)| at.elapsed() < FRESH_FOR) {
            return outcome.clone();
        }
        let outcome = self.fetch_discovery().await.map(Arc::new);
        match &outcome {
            Ok(found) => {
                *self.discovery.last_good.write().unwrap_or_else(PoisonError::into_inner) = Some(found.clone())
            }
            Err(error) => tracing::warn!(problem = ?error.message, "discovery failed"),
        }
        *latest = Some((Instant::now(), outcome.clone()));
        outcome
    }

    async fn fetch_discovery(&self) -> Result<Discovery> {
        let issuer = self.config.issuer.as_str().trim_end_matches('/');
        let url = format!("{issuer}/.well-known/openid-configuration").parse().map_err(unavailable)?;
        let found: Discovery = self.http.get(&url, None).await?;
        if found.issuer.trim_end_matches('/') != issuer {
            return Err(unavailable(format!(
                "calls itself {:?}, and oidc.issuer is {issuer:?}",
                clip(&found.issuer, 200)
            )));
        }
        let endpoints = [&found.authorization_endpoint, &found.token_endpoint, &found.jwks_uri];
        for endpoint in endpoints.into_iter().chain(&found.userinfo_endpoint).chain(&found.end_session_endpoint) {
            check_transport(endpoint, self.config.allow_plaintext)
                .map_err(|problem| unavailable(format!("names an unsafe endpoint: {problem}")))?;
        }
        Ok(found)
    }
}
