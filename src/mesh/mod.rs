//! What talks to Envoy: Check, xDS, access logs, and the bootstrap that points Envoy at them.

mod access_log;
mod ads;
pub mod bootstrap;
mod check;
mod feed;
mod identity;
mod resources;
mod routes;
mod subscription;

use std::sync::Arc;
use std::time::Duration;

use envoy_types::pb::envoy::service::auth::v3::authorization_server::AuthorizationServer;
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server::AggregatedDiscoveryServiceServer;
use identity::Caller;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::cluster::Enrolments;
use crate::directory::Directory;
use crate::domain::decision::Rules;
use crate::domain::secret::Holders;
use crate::domain::tenant::Tenant;
use crate::keyring::Keyring;
use crate::store::{Store, StoreError};
use crate::telemetry::Metrics;

/// Envoy takes 96 KiB of headers, and its first xDS request names every extension and bank.
const MAX_MESSAGE_BYTES: usize = 512 << 10;
const RETRY_EVERY: Duration = Duration::from_millis(500);

pub struct Mesh {
    pub store: Store,
    pub keyring: Arc<Keyring>,
    pub credentials: Holders<Arc<Tenant>>,
    pub enrolments: Option<Arc<Enrolments>>,
    pub directory: Directory,
    /// What applications see in place of a user when the service itself connects.
    pub service_identity: String,
    pub rules: Rules,
    pub open_timeout: Duration,
    pub keepalive: Duration,
    /// Envoy drops a bank, and so closes its sockets, when it has not been renewed for this long.
    pub outage_limit: Option<Duration>,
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
        .layer(axum::middleware::from_fn_with_state(mesh.clone(), identity::authenticate))
        .merge(identity::enrolment_route(mesh))
}

impl Mesh {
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
