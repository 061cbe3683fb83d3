//! The listener for probes and metrics. It opens only once the store is loaded.

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::directory::Directory;
use crate::store::Store;
use crate::telemetry::Metrics;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn router(
    metrics: Arc<Metrics>,
    store: Store,
    directory: Directory,
    cut_off: watch::Receiver<bool>,
    shutdown: CancellationToken,
) -> Router {
    let ready = async move || match (*cut_off.borrow(), directory.read().is_loaded()) {
        _ if shutdown.is_cancelled() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
        (true, _) => (StatusCode::SERVICE_UNAVAILABLE, "the store cannot be reached\n"),
        (_, false) => (StatusCode::SERVICE_UNAVAILABLE, "the tenants have not been loaded from Kubernetes yet\n"),
        _ => (StatusCode::OK, "ok\n"),
    };
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready)).route(
        "/metrics",
        get(async move || ([(CONTENT_TYPE, PROMETHEUS_TEXT)], metrics.render(store.totals().await.ok()))),
    )
}
