//! The listener for probes and metrics. It opens only once the store is loaded.

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::sync::watch;

use crate::directory::Directory;
use crate::telemetry::Metrics;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn router(metrics: Arc<Metrics>, directory: Directory, cut_off: watch::Receiver<bool>) -> Router {
    let ready = async move || match (*cut_off.borrow(), directory.read().is_loaded()) {
        (true, _) => (StatusCode::SERVICE_UNAVAILABLE, "the store cannot be reached\n"),
        (_, false) => (StatusCode::SERVICE_UNAVAILABLE, "the tenants have not been loaded from Kubernetes yet\n"),
        _ => (StatusCode::OK, "ok\n"),
    };
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(async move || ([(CONTENT_TYPE, OPEN_METRICS)], metrics.render())))
}
