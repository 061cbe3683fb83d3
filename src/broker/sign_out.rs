//! Signing out, by the user or by the provider.

use axum::Json;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::json;

use super::visitor::Visitor;
use super::{Result, Shared, cookies, pages};
use crate::api_error::{ApiError, Code};
use crate::domain::audit::{Action, Event};
use crate::domain::time::Time;
use crate::extract::{Form, header_text};
use crate::kill::confirmed;

/// The actor of a back-channel logout.
const PROVIDER: &str = "identity provider";

/// Not rate limited for a live login: whoever has stolen it must not be able to prevent this.
pub async fn logout(broker: Shared, visitor: Visitor) -> Result<Response> {
    match broker.authenticate(&visitor).await {
        Ok(login) => {
            let event = Event {
                reason: "signed out".into(),
                ..visitor.actor(&login.user).did(Time::now(), Action::Logout, "")
            };
            confirmed(&broker.store, broker.store.end_login(login.id, event).await?).await?;
        }
        Err(error) if error.code == Code::Unauthorized => broker.limits.sign_in_per_address.take(visitor.network())?,
        Err(error) => return Err(error),
    }
    let at_provider = broker.provider.as_ref().and_then(|provider| provider.end_session_url());
    let cookie = broker.cookies.clear(cookies::LOGIN);
    Ok(if header_text(&visitor.headers, "accept").is_some_and(|types| types.contains("text/html")) {
        (cookie, pages::signed_out(at_provider)).into_response()
    } else {
        (cookie, Json(json!({"providerLogoutUrl": at_provider.map(String::from)}))).into_response()
    })
}

#[derive(Deserialize)]
pub struct Notice {
    logout_token: String,
}

/// OpenID Connect Back-Channel Logout 1.0, which wants 400 for a bad token. Only bad ones count
/// against the address, since a provider may sign everyone out at once.
pub async fn back_channel(broker: Shared, visitor: Visitor, Form(notice): Form<Notice>) -> Result<()> {
    let logout = match broker.provider()?.0.verify_logout(&notice.logout_token).await {
        Err(error) if error.code == Code::Unauthorized => {
            broker.limits.sign_in_per_address.take(visitor.network())?;
            return Err(ApiError { code: Code::BadRequest, ..error });
        }
        other => other?,
    };
    let event = Event {
        reason: "signed out at the provider".into(),
        ..visitor.actor(PROVIDER).did(Time::now(), Action::Logout, "")
    };
    broker.store.provider_logout(logout, event).await?;
    Ok(())
}
