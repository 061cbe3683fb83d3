//! What browsers talk to, and the minting of tickets.

mod mint;

use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
pub use mint::Minter;
use serde_json::{Value, json};

use crate::api_error::with_json_errors;
use crate::domain::ticket::SigningKey;

pub fn router(minter: Arc<Minter>) -> Router {
    with_json_errors(Router::new().route("/.well-known/jwks.json", get(async move || Json(jwks(&minter.keys)))))
}

fn jwks(keys: &[SigningKey]) -> Value {
    let jwk = |key: &SigningKey| json!({"kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "use": "sig", "kid": key.id, "x": key.public});
    json!({"keys": keys.iter().map(jwk).collect::<Vec<_>>()})
}
