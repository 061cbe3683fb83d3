//! What talks to Envoy: Check, xDS, access logs, and the bootstrap that points Envoy at them.

mod access_log;
mod ads;
pub mod bootstrap;
mod check;
mod feed;
mod resources;
mod routes;
mod subscription;
mod turns;

use std::sync::Arc;
use std::time::Duration;

use envoy_types::pb::envoy::service::accesslog::v3::access_log_service_server::AccessLogServiceServer;
use envoy_types::pb::envoy::service::auth::v3::authorization_server::AuthorizationServer;
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server::AggregatedDiscoveryServiceServer;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Status};

use crate::domain::decision::Rules;
use crate::domain::names::SidecarId;
use crate::domain::secret::{Holders, bearer};
use crate::domain::tenant::Tenant;
use crate::keyring::Keyring;
use crate::listener::Peer;
use crate::store::{Store, StoreError};
use crate::telemetry::Metrics;

/// These two are set by `envoy/sidecar.yaml`.
const NAME_HEADER: &str = "x-lanekeeper-sidecar";
const HEARTBEAT_HEADER: &str = "x-lanekeeper-heartbeat";

pub struct Mesh {
    pub store: Store,
    pub keyring: Arc<Keyring>,
    pub credentials: Holders<Arc<Tenant>>,
    pub rules: Rules,
    pub open_timeout: Duration,
    pub keepalive: Duration,
    pub metrics: Arc<Metrics>,
    pub shutdown: CancellationToken,
}

pub fn router(mesh: Mesh) -> axum::Router {
    let mesh = Arc::new(mesh);
    tonic::service::Routes::new(AuthorizationServer::new(check::Checker::new(mesh.clone())))
        .add_service(AggregatedDiscoveryServiceServer::new(ads::Ads(mesh.clone())))
        .add_service(AccessLogServiceServer::new(access_log::AccessLog(mesh)))
        .prepare()
        .into_axum_router()
        .layer(axum::middleware::map_response(async |response| with_plain_spaces(response)))
}

/// Envoy logs a refusal's message as it arrives, and gRPC does not need its spaces encoded.
fn with_plain_spaces(mut response: axum::response::Response) -> axum::response::Response {
    if let Some(message) = response.headers_mut().get_mut("grpc-message")
        && let Some(plain) = message.to_str().ok().and_then(|text| text.replace("%20", " ").parse().ok())
    {
        *message = plain;
    }
    response
}

/// An authenticated sidecar. Its tenant comes from its credential, and nothing in `node` is believed.
#[derive(Clone)]
struct Caller {
    id: SidecarId,
    tenant: Arc<Tenant>,
    address: String,
}

fn header<'a, T>(request: &'a Request<T>, name: &str) -> &'a str {
    request.metadata().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

impl Mesh {
    fn caller<T>(&self, request: &Request<T>) -> Result<Caller, Status> {
        let Some(tenant) = bearer(header(request, "authorization")).and_then(|token| self.credentials.find(token))
        else {
            self.metrics.unauthenticated("sidecars");
            return Err(Status::unauthenticated("no tenant in the service's settings has this sidecar's credential"));
        };
        let id = SidecarId::new(&tenant.name, header(request, NAME_HEADER))
            .map_err(|problem| Status::invalid_argument(format!("{NAME_HEADER}: {problem}")))?;
        Ok(Caller { id, tenant: tenant.clone(), address: Peer::address(request.extensions()) })
    }

    /// Repeats a write that must not be lost until the store takes it, or the service stops.
    async fn insist<F: Future<Output = Result<(), StoreError>>>(&self, write: impl Fn() -> F) {
        while write().await.is_err() {
            if self.shutdown.run_until_cancelled(tokio::time::sleep(Duration::from_millis(500))).await.is_none() {
                return;
            }
        }
    }
}

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        Self::unavailable(error.to_string())
    }
}
