//! Signing in: OpenID Connect's authorization code flow, with PKCE, state and nonce.

use axum::response::{IntoResponse, Redirect, Response};
use serde::Deserialize;
use url::Url;

use super::attempt::{self, Attempt};
use super::cookies::{self, SetCookie};
use super::pages::ErrorPage;
use super::visitor::Visitor;
use super::{Broker, Result, Shared};
use crate::api_error::Code;
use crate::domain::audit::Action;
use crate::domain::login::{Fingerprint, Identity};
use crate::domain::secret::{Secret, random};
use crate::domain::text::clip;
use crate::domain::time::Time;
use crate::extract::Query;
use crate::store::NewLogin;

/// It travels in `state`, which providers limit.
const MAX_RETURN_ADDRESS: usize = 1024;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Start {
    #[serde(alias = "return_to")]
    return_to: Option<String>,
}

pub async fn login(
    broker: Shared,
    visitor: Visitor,
    query: Result<Query<Start>>,
) -> std::result::Result<Response, ErrorPage> {
    broker.limits.sign_in_per_address.take(visitor.network())?;
    let (provider, own_url) = broker.provider()?;
    let return_to = broker.return_address(query?.0.return_to.as_deref(), own_url)?;
    let fresh = || (format!("{}{}", attempt::COOKIE_PREFIX, hex::encode(random::<4>())), Secret::random());
    let (name, secret) = broker.attempt_cookies(&visitor).next().unwrap_or_else(fresh);
    let to_provider = provider.authorization_url(&Attempt::start(&secret, return_to.into(), Time::now())).await?;
    Ok((broker.cookies.set(&name, &secret, attempt::LIFETIME), Redirect::to(to_provider.as_str())).into_response())
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Answer {
    state: String,
    code: String,
    iss: Option<String>,
    error: Option<String>,
}

pub async fn callback(
    broker: Shared,
    visitor: Visitor,
    query: Result<Query<Answer>>,
) -> std::result::Result<Response, ErrorPage> {
    broker.limits.sign_in_per_address.take(visitor.network())?;
    let ((provider, own_url), Query(answer)) = (broker.provider()?, query?);
    let attempt =
        broker.attempt_cookies(&visitor).find_map(|(_, secret)| Attempt::resume(&secret, &answer.state, Time::now()));
    let attempt = attempt.ok_or_else(|| {
        Code::BadRequest.because("this sign-in was not started in this browser, was altered, or has expired")
    })?;
    let return_to = broker.return_address(Some(&attempt.return_to), own_url)?;
    let retry = |error| ErrorPage { error, return_to: Some(return_to.clone()) };
    if let Some(error) = answer.error {
        return Err(retry(
            Code::Unauthorized.because(format!("the identity provider answered {:?}", clip(&error, 100))),
        ));
    }
    let identity = provider.redeem(answer.code, answer.iss.as_deref(), &attempt).await.map_err(retry)?;
    let cookie = broker.start_login(identity, Some(attempt.nonce), &visitor).await.map_err(retry)?;
    Ok((cookie, Redirect::to(return_to.as_str())).into_response())
}

impl Broker {
    fn attempt_cookies(&self, visitor: &Visitor) -> impl Iterator<Item = (String, Secret)> {
        let ours = |(name, secret): &(String, Secret)| {
            let suffix = name.strip_prefix(attempt::COOKIE_PREFIX);
            suffix.is_some_and(|suffix| hex::decode(suffix).is_ok())
                && hex::decode(secret.expose()).is_ok_and(|bytes| bytes.len() == 32)
        };
        self.cookies.all(&visitor.headers).into_iter().filter(ours)
    }

    /// Where to send the browser afterwards. A path is taken to be on the first allowed origin.
    fn return_address(&self, wanted: Option<&str>, own_url: &Url) -> Result<Url> {
        let home =
            self.allowed_origins.first().and_then(|origin| origin.as_str().parse().ok()).unwrap_or(own_url.clone());
        let allowed = |url: &Url| {
            // A blob: URL has the origin of the page that made it.
            url.scheme().starts_with("http")
                && url.username().is_empty()
                && url.password().is_none()
                && self.allows(&url.origin().ascii_serialization())
        };
        match home.join(wanted.unwrap_or("/")).ok().filter(allowed) {
            Some(url) if url.as_str().len() <= MAX_RETURN_ADDRESS => Ok(url),
            Some(_) => {
                Err(Code::BadRequest.because(format!("returnTo is longer than {MAX_RETURN_ADDRESS} characters")))
            }
            None => Err(Code::BadRequest.because("returnTo is not on one of the allowed origins")),
        }
    }

    pub(super) async fn start_login(
        &self,
        identity: Identity,
        attempt: Option<String>,
        visitor: &Visitor,
    ) -> Result<SetCookie> {
        self.limits.sign_in_per_user.take(&identity.user)?;
        let (secret, now, max_age) = (Secret::random(), Time::now(), self.config.login_max_age);
        let event = visitor.actor(&identity.user).did(now, Action::Login, "started");
        let fingerprint = Fingerprint::of_cookie(secret.expose());
        let new =
            NewLogin { identity, fingerprint, expires_at: now + max_age, attempt, replaces: self.cookie_of(visitor) };
        self.store.start_login(new, event).await??;
        Ok(self.cookies.set(cookies::LOGIN, &secret, max_age))
    }
}
