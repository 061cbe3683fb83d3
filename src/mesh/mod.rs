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

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use envoy_types::pb::envoy::service::auth::v3::authorization_server::AuthorizationServer;
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server::AggregatedDiscoveryServiceServer;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::domain::decision::Rules;
use crate::domain::names::SidecarId;
use crate::domain::secret::{Holders, bearer};
use crate::domain::tenant::Tenant;
use crate::extract::header_text;
use crate::keyring::Keyring;
use crate::listener::Peer;
use crate::store::{Store, StoreError};
use crate::telemetry::Metrics;

/// These two are set by `envoy/sidecar.yaml`.
const NAME_HEADER: &str = "x-lanekeeper-sidecar";
const HEARTBEAT_HEADER: &str = "x-lanekeeper-heartbeat";
/// Envoy takes 96 KiB of headers, and its first xDS request names every extension and bank.
const MAX_MESSAGE_BYTES: usize = 512 << 10;
const RETRY_EVERY: Duration = Duration::from_millis(500);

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
    let check =
        AuthorizationServer::new(check::Checker::new(mesh.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let ads =
        AggregatedDiscoveryServiceServer::new(ads::Ads(mesh.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES);
    tonic::service::Routes::new(check)
        .add_service(ads)
        .into_axum_router()
        .merge(access_log::route(mesh.clone()))
        .layer(axum::middleware::from_fn_with_state(mesh, authenticate))
}

/// An authenticated sidecar. Its tenant comes from its credential, and nothing in `node` is believed.
#[derive(Clone)]
struct Caller {
    id: SidecarId,
    tenant: Arc<Tenant>,
    address: String,
    heartbeat: Duration,
}

impl Caller {
    fn of<T>(request: &tonic::Request<T>) -> Result<Self, Status> {
        request.extensions().get().cloned().ok_or_else(|| Status::internal("the call was not authenticated"))
    }
}

/// Runs before the body is read, so that a stranger cannot make us buffer anything.
async fn authenticate(State(mesh): State<Arc<Mesh>>, mut request: Request, next: Next) -> Response {
    match mesh.caller(&request) {
        Ok(caller) => {
            request.extensions_mut().insert(caller);
            next.run(request).await
        }
        Err(status) => with_plain_spaces(status.into_http()),
    }
}

/// Envoy logs a refusal's message as it arrives, and gRPC does not need its spaces encoded.
fn with_plain_spaces(mut response: Response) -> Response {
    if let Some(message) = response.headers_mut().get_mut("grpc-message")
        && let Some(plain) = message.to_str().ok().and_then(|text| text.replace("%20", " ").parse().ok())
    {
        *message = plain;
    }
    response
}

impl Mesh {
    fn caller(&self, request: &Request) -> Result<Caller, Status> {
        let header = |name| header_text(request.headers(), name).unwrap_or_default();
        let invalid = |name| move |problem| Status::invalid_argument(format!("{name}: {problem}"));
        let Some(tenant) = bearer(header("authorization")).and_then(|token| self.credentials.find(token)) else {
            self.metrics.unauthenticated("sidecars");
            return Err(Status::unauthenticated("no tenant in the service's settings has this sidecar's credential"));
        };
        Ok(Caller {
            id: SidecarId::new(&tenant.name, header(NAME_HEADER)).map_err(invalid(NAME_HEADER))?,
            tenant: tenant.clone(),
            address: Peer::address(request.extensions()),
            heartbeat: bootstrap::parse_heartbeat(header(HEARTBEAT_HEADER)).map_err(invalid(HEARTBEAT_HEADER))?,
        })
    }

    /// Repeats a write that must not be lost until the store takes it, or the service stops.
    async fn insist<F: Future<Output = Result<(), StoreError>>>(&self, write: impl Fn() -> F) {
        while write().await.is_err() {
            if self.shutdown.run_until_cancelled(tokio::time::sleep(RETRY_EVERY)).await.is_none() {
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
