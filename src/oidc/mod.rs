//! The identity provider.
//!
//! `oauth2` runs the code flow. ID tokens, bearer tokens and logout tokens are all verified by one
//! path, through `jsonwebtoken`, and so by the same crypto library as tickets and TLS.

mod attempt;
mod claims;
mod discovery;
mod http;
mod keys;

use std::sync::Arc;

pub use attempt::Answer;
use attempt::Attempt;
use axum::response::{IntoResponse, Redirect, Response};
use claims::{Claims, Profile};
use discovery::Discovery;
use oauth2::basic::{
    BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse, BasicTokenType,
};
use oauth2::{
    AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointSet, PkceCodeChallenge,
    PkceCodeVerifier, RedirectUrl, RequestTokenError, Scope, StandardRevocableToken, StandardTokenResponse,
    TokenResponse, TokenUrl,
};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::config::OidcConfig;
use crate::cookies::Cookies;
use crate::domain::error::{ApiError, Code};
use crate::domain::login::{Identity, ProviderLogout};
use crate::domain::text::clip;
use crate::domain::time::Time;

type Result<T> = std::result::Result<T, ApiError>;

#[derive(Debug, Serialize, Deserialize)]
struct WithIdToken {
    id_token: String,
}

impl oauth2::ExtraTokenFields for WithIdToken {}

type Client<Endpoint = oauth2::EndpointNotSet> = oauth2::Client<
    BasicErrorResponse,
    StandardTokenResponse<WithIdToken, BasicTokenType>,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    Endpoint,
    oauth2::EndpointNotSet,
    oauth2::EndpointNotSet,
    oauth2::EndpointNotSet,
    Endpoint,
>;

/// Nothing is fetched until it is needed, so the service starts while the provider is down.
pub struct Provider {
    config: OidcConfig,
    callback: Url,
    http: http::Http,
    discovery: discovery::Cache,
    keys: keys::Cache,
}

fn unavailable(problem: impl std::fmt::Display) -> ApiError {
    Code::ProviderUnavailable.because(format!("the identity provider {problem}"))
}

fn invalid(problem: impl std::fmt::Display) -> ApiError {
    Code::Unauthorized.because(format!("the token {problem}"))
}

impl Provider {
    pub fn new(config: OidcConfig, callback: Url) -> anyhow::Result<Arc<Self>> {
        let http = http::Http::new(&config)?;
        Ok(Arc::new(Self { config, callback, http, discovery: Default::default(), keys: Default::default() }))
    }

    fn client(&self, discovery: &Discovery) -> Client<EndpointSet> {
        let client = Client::new(ClientId::new(self.config.client_id.clone()))
            .set_auth_uri(AuthUrl::from_url(discovery.authorization_endpoint.clone()))
            .set_token_uri(TokenUrl::from_url(discovery.token_endpoint.clone()))
            .set_redirect_uri(RedirectUrl::from_url(self.callback.clone()))
            .set_auth_type(if discovery.takes_basic_auth() { AuthType::BasicAuth } else { AuthType::RequestBody });
        match &self.config.client_secret {
            Some(secret) => client.set_client_secret(ClientSecret::new(secret.expose().into())),
            None => client,
        }
    }

    /// Asks the provider first, so that a browser is not sent to one that is down.
    pub async fn send_browser(
        &self,
        cookies: &Cookies,
        headers: &::http::HeaderMap,
        return_to: String,
    ) -> Result<Response> {
        let (name, secret) = attempt::cookie(cookies, headers);
        let attempt = &Attempt::start(&secret, return_to, Time::now());
        let client = self.client(&*self.discover_now().await?);
        let scopes = ["openid", "email"].map(String::from).into_iter().chain(self.config.scopes.clone());
        let request = client
            .authorize_url(|| CsrfToken::new(attempt.state.clone()))
            .add_scopes(scopes.map(Scope::new))
            .add_extra_param("nonce", &attempt.nonce)
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&verifier(attempt)));
        Ok((cookies.set(&name, &secret, attempt::LIFETIME), Redirect::to(request.url().0.as_str())).into_response())
    }

    /// Who has signed in and, given the claim that lists them, their groups.
    pub async fn redeem(
        self: &Arc<Self>,
        answer: Answer,
        attempt: &Attempt,
        groups_claim: Option<&str>,
    ) -> Result<(Identity, Vec<String>)> {
        let Answer { code, iss: named_issuer, error, .. } = answer;
        if let Some(error) = error {
            return Err(Code::Unauthorized.because(format!("the identity provider answered {:?}", clip(&error, 100))));
        }
        let discovery = self.discovered().await?;
        // RFC 9207: a code from another provider must not be sent to ours.
        if code.is_empty() || named_issuer.is_some_and(|issuer| issuer != discovery.issuer) {
            return Err(Code::BadRequest.because("the answer has no code, or comes from another provider"));
        }
        let client = self.client(&discovery);
        let (http, request) = (
            self.http.clone(),
            client.exchange_code(AuthorizationCode::new(code)).set_pkce_verifier(verifier(attempt)),
        );
        let send = move |request| http.clone().send(request);
        // The provider's reply is never quoted: it holds tokens.
        let tokens = request.request_async(&send).await.map_err(|error| match error {
            RequestTokenError::Request(error) => error,
            RequestTokenError::ServerResponse(refusal) => Code::Unauthorized.because(format!(
                "the identity provider refused the sign-in ({})",
                clip(refusal.error().as_ref(), 100)
            )),
            _ => unavailable("gave an answer that is not an OpenID Connect token response"),
        })?;

        let mut claims = self.verify(&tokens.extra_fields().id_token, &self.config.client_id).await?;
        claims.check_id_token(&self.config.client_id, &attempt.nonce)?;
        // Some providers keep such claims out of an ID token that comes with an access token.
        let (lacks_email, mut groups) =
            (claims.profile.is_incomplete(&self.config), groups_claim.map(|claim| claims.profile.groups(claim)));
        if let Some(endpoint) = discovery.userinfo_endpoint.as_ref().filter(|_| lacks_email || groups == Some(None)) {
            let profile: Profile = self.http.get(endpoint, Some(tokens.access_token().secret())).await?;
            if profile.sub != claims.profile.sub {
                return Err(unavailable("described another user than the one who signed in"));
            }
            groups = groups.zip(groups_claim).map(|(known, claim)| known.or_else(|| profile.groups(claim)));
            if lacks_email {
                claims.profile = profile;
            }
        }
        Ok((claims.identity(&self.config)?, groups.flatten().unwrap_or_default()))
    }

    /// The token's user, and when it expires.
    pub async fn verify_bearer(self: &Arc<Self>, token: &str) -> Result<(Identity, Time)> {
        let audience =
            self.config.audience.as_ref().ok_or_else(|| invalid("cannot be used: oidc.audience is not set"))?;
        let claims = self.verify(token, audience).await?;
        let expires_at = claims.check_credential()?;
        Ok((claims.identity(&self.config)?, expires_at))
    }

    pub async fn verify_logout(self: &Arc<Self>, token: &str) -> Result<ProviderLogout> {
        self.verify(token, &self.config.client_id).await?.logout()
    }

    async fn verify(self: &Arc<Self>, token: &str, audience: &str) -> Result<Claims> {
        let claims: Claims = self.verify_signature(token).await?;
        claims.check(&self.discovered().await?.issuer, audience, Time::now())?;
        Ok(claims)
    }

    /// Where a user can sign out of the provider too.
    pub fn end_session_url(&self) -> Option<Url> {
        let mut url = self.discovery.last_good()?.end_session_endpoint.clone()?;
        url.query_pairs_mut().append_pair("client_id", &self.config.client_id);
        Some(url)
    }
}

fn verifier(attempt: &Attempt) -> PkceCodeVerifier {
    PkceCodeVerifier::new(attempt.verifier.expose().into())
}
