//! The handlers as JSON routes.

use std::sync::Arc;

use axum::extract::{FromRequestParts, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::request::Parts;

use super::{Api, Caller, Result};
use crate::api_error::{ApiError, with_json_errors};
use crate::extract::{Body, Query, Segment};
use crate::proto::CutSessionRequest;

type Shared = State<Arc<Api>>;

pub fn router(api: Arc<Api>) -> Router {
    let cut = async |api: Shared, caller, Segment(id), Body(request)| {
        api.cut_session(caller, CutSessionRequest { id, ..request }).await.map(Json)
    };
    let routes = Router::new()
        .route(
            "/v1/tickets",
            post(async |api: Shared, caller, Body(request)| api.mint_ticket(caller, request).await.map(Json)),
        )
        .route(
            "/v1/sessions",
            get(async |api: Shared, caller, Query(request)| api.list_sessions(caller, request).await.map(Json)),
        )
        .route("/v1/sessions/{id}/cut", post(cut))
        .route(
            "/v1/sidecars",
            get(async |api: Shared, caller, Query(request)| api.list_sidecars(caller, request).await.map(Json)),
        )
        .route(
            "/v1/audit",
            get(async |api: Shared, caller, Query(request)| api.list_audit_events(caller, request).await.map(Json)),
        );
    with_json_errors(routes.with_state(api))
}

impl FromRequestParts<Arc<Api>> for Caller {
    type Rejection = ApiError;
    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        api.authenticate(&parts.headers, &parts.extensions)
    }
}
