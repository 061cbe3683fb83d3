//! Who is calling: a sidecar with a credential, or one of Istio's proxies.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use tonic::Status;

use super::routes::Routes;
use super::{Mesh, bootstrap};
use crate::domain::names::{SidecarId, TenantName};
use crate::domain::secret::{Secret, bearer};
use crate::domain::tenant::Tenant;
use crate::extract::header_text;
use crate::listener::Peer;

/// These two are set by `envoy/sidecar.yaml`.
const NAME_HEADER: &str = "x-lanekeeper-sidecar";
const HEARTBEAT_HEADER: &str = "x-lanekeeper-heartbeat";

#[derive(Clone)]
pub enum Caller {
    Sidecar(Arc<Sidecar>),
    /// Any proxy that the mesh lets reach the listener for Istio.
    Istio,
}

/// An authenticated sidecar. Its tenant comes from its credential, and nothing in `node` is believed.
pub struct Sidecar {
    pub id: SidecarId,
    pub tenant_name: TenantName,
    /// `None` for an enrolled pod whose tenant is not loaded, or no longer exists. It admits nobody,
    /// but its sessions can still be cut.
    pub tenant: Option<Arc<Tenant>>,
    pub address: String,
    pub heartbeat: Duration,
    credential: Secret,
}

impl Caller {
    pub fn of(extensions: &http::Extensions) -> Result<Self, Status> {
        let sidecar = extensions.get().cloned().map(Self::Sidecar);
        sidecar.or_else(|| extensions.get().cloned()).ok_or_else(|| Status::internal("the call was not authenticated"))
    }

    pub fn sidecar(&self) -> Option<&Arc<Sidecar>> {
        if let Self::Sidecar(sidecar) = self { Some(sidecar) } else { None }
    }
}

impl Sidecar {
    /// For a long stream: whether the credential still holds, and for the same routes.
    pub fn is_current(&self, mesh: &Mesh) -> bool {
        let routes = |tenant: &Option<Arc<Tenant>>| tenant.as_deref().map(Routes::of);
        mesh.holder(self.credential.expose()).is_some_and(|holder| routes(&holder.tenant) == routes(&self.tenant))
    }
}

/// Runs before the body is read, so that a stranger cannot make us buffer anything.
pub async fn authenticate(State(mesh): State<Arc<Mesh>>, mut request: Request, next: Next) -> Response {
    let credential = header_text(request.headers(), "authorization").and_then(bearer).unwrap_or_default();
    if let Some(enrolments) = mesh.enrolments.as_ref().filter(|_| mesh.credentials.find(credential).is_none())
        && let Err(error) = enrolments.fetch(credential).await
    {
        return Status::from(error).into_http();
    }
    match mesh.caller(&request) {
        Ok(caller) => {
            request.extensions_mut().insert(Arc::new(caller));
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

struct Holder {
    tenant_name: TenantName,
    tenant: Option<Arc<Tenant>>,
    /// When the cluster gave it.
    id: Option<SidecarId>,
}

impl Mesh {
    fn holder(&self, credential: &str) -> Option<Holder> {
        if let Some(tenant) = self.credentials.find(credential) {
            return Some(Holder { tenant_name: tenant.name.clone(), tenant: Some(tenant.clone()), id: None });
        }
        let enrolment = self.enrolments.as_ref()?.find(credential)?;
        let tenant = self.directory.read().named_in(&enrolment.namespace, &enrolment.tenant).ok();
        Some(Holder { tenant_name: enrolment.tenant.clone(), tenant, id: Some(enrolment.sidecar.clone()) })
    }

    fn caller(&self, request: &Request) -> Result<Sidecar, Status> {
        let header = |name| header_text(request.headers(), name).unwrap_or_default();
        let invalid = |name| move |problem| Status::invalid_argument(format!("{name}: {problem}"));
        let credential = bearer(header("authorization")).unwrap_or_default();
        let Some(Holder { tenant_name, tenant, id }) = self.holder(credential) else {
            self.metrics.unauthenticated("sidecars");
            return Err(Status::unauthenticated("no tenant and no living pod has this sidecar's credential"));
        };
        Ok(Sidecar {
            id: id
                .map_or_else(|| SidecarId::new(&tenant_name, header(NAME_HEADER)), Ok)
                .map_err(invalid(NAME_HEADER))?,
            tenant_name,
            tenant,
            address: Peer::address(request.extensions()),
            heartbeat: bootstrap::parse_heartbeat(header(HEARTBEAT_HEADER)).map_err(invalid(HEARTBEAT_HEADER))?,
            credential: Secret::new(credential),
        })
    }
}
