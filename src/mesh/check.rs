//! ext_authz: Envoy asks here, once for each upgrade.

use std::sync::Arc;
use std::time::Duration;

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption, address};
use envoy_types::pb::envoy::service::auth::v3::authorization_server::Authorization;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse, DeniedHttpResponse, OkHttpResponse};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf::value::Kind;
use envoy_types::pb::google::protobuf::{Struct, Value};
use envoy_types::pb::google::rpc;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};
use tonic::{Request, Response, Status};
use tracing::field::Empty;
use tracing::{Instrument, Span};

use super::resources::{BANK_HEADER, LANE_KEY, bank_name};
use super::{Caller, Mesh};
use crate::domain::audit::Event;
use crate::domain::decision::{Denial, Permit, decide};
use crate::domain::forward::{Rewrite, rewrite};
use crate::domain::handshake::{Handshake, PROTOCOL};
use crate::domain::names::SidecarId;
use crate::domain::refusal::Refusal;
use crate::domain::session::Session;
use crate::domain::tenant::Tenant;
use crate::domain::time::Time;
use crate::extract::header_text;
use crate::store::Topic;
use crate::telemetry::traces;
use crate::turns::Turns;

/// How long a Check waits for a spare lane. The bootstrap gives the whole call 10 s.
const LANE_WAIT: Duration = Duration::from_secs(5);
/// Envoy closes the stream after this many milliseconds, with no help from us.
const MAX_AGE_HEADER: &str = "x-envoy-upstream-stream-duration-ms";
/// In the dynamic metadata, from which the HTTP access log tells us the session.
pub const SESSION_KEY: &str = "session";
/// Checks of one sidecar that try for a spare at once. In a burst the rest wait in order.
const TRYING_AT_ONCE: usize = 32;

#[derive(Clone)]
pub struct Checker {
    mesh: Arc<Mesh>,
    turns: Arc<Turns<SidecarId>>,
}

#[tonic::async_trait]
impl Authorization for Checker {
    /// Envoy cancels the call when the client leaves. A task of its own sees the commit and the audit
    /// through, and takes back a session that nobody is left to hear of.
    async fn check(&self, request: Request<CheckRequest>) -> Result<Response<CheckResponse>, Status> {
        let (this, caller) = (self.clone(), Caller::of(&request)?);
        let tenant = caller.tenant.clone().ok_or_else(|| Status::unavailable("this pod's tenant is not known"))?;
        let (reply, response) = oneshot::channel();
        let span = tracing::info_span!(target: traces::TARGET, "check", otel.kind = "server", sidecar = %caller.id, session = Empty, reason = Empty);
        let span = traces::continuing(header_text(request.metadata().as_ref(), traces::HEADER), span);
        let started = Instant::now();
        let check = async move {
            let (mesh, handshake) = (&this.mesh, handshake(request.into_inner()));
            match this.judge(&handshake, &caller.id, &tenant, || reply.is_closed()).await {
                Ok((session, for_service)) => {
                    let identity = for_service.then_some(mesh.service_identity.as_str());
                    tracing::debug!(session = %session.id, sidecar = %caller.id, lane = %session.lane, "admitted");
                    Span::current().record("session", session.id.as_str()).record("reason", "ADMITTED");
                    mesh.metrics.decision("ADMITTED", started.elapsed());
                    if reply.send(admitted(&handshake, &tenant, &session, identity)).is_err() {
                        mesh.insist(|| mesh.store.abandon(session.id.clone(), Time::now())).await;
                    }
                }
                Err(denial) => {
                    this.audit(&denial, &handshake, &caller.id, &tenant).await;
                    Span::current().record("reason", denial.refusal.code());
                    mesh.metrics.decision(denial.refusal.code(), started.elapsed());
                    let _ = reply.send(refused(denial.refusal));
                }
            }
        };
        tokio::spawn(check.instrument(span));
        response.await.map(Response::new).map_err(|_| Status::internal("the check failed"))
    }
}

impl Checker {
    pub fn new(mesh: Arc<Mesh>) -> Self {
        Self { mesh, turns: Arc::new(Turns::new(TRYING_AT_ONCE)) }
    }

    /// The session, and whether it is the service's own.
    async fn judge(
        &self,
        handshake: &Handshake,
        sidecar: &SidecarId,
        tenant: &Tenant,
        given_up: impl Fn() -> bool,
    ) -> Result<(Session, bool), Denial> {
        let by_known_keys = || decide(handshake, tenant, &self.mesh.keyring.keys(), &self.mesh.rules, Time::now());
        let permit = match by_known_keys() {
            // Another replica may have signed it with a key whose notice is still on its way.
            Err(Denial { refusal: Refusal::TicketSignature, .. }) if self.mesh.keyring.refresh().await.is_ok() => {
                by_known_keys()
            }
            verdict => verdict,
        }?;
        let (claims, for_service) = (Some(permit.claims().clone().into()), permit.claims().for_service);
        self.admit(permit, sidecar, given_up)
            .await
            .map(|session| (session, for_service))
            .map_err(|refusal| Denial { refusal, claims })
    }

    async fn admit(
        &self,
        permit: Permit,
        sidecar: &SidecarId,
        given_up: impl Fn() -> bool,
    ) -> Result<Session, Refusal> {
        let deadline = Instant::now() + LANE_WAIT;
        let place = self.turns.join(sidecar);
        let _turn = timeout_at(deadline, place.turn()).await.map_err(|_| Refusal::NoLane)?;
        let spares = self.mesh.store.watch(Topic::Spares(sidecar.clone()));
        while !given_up() {
            let verdict = self.mesh.store.admit(permit.clone(), sidecar.clone(), Time::now()).await;
            match verdict.map_err(|_| Refusal::StoreUnavailable)? {
                Err(Refusal::NoLane) if timeout_at(deadline, spares.changed()).await.is_ok() => {}
                verdict => return verdict,
            }
        }
        Err(Refusal::NoLane)
    }

    async fn audit(&self, denial: &Denial, handshake: &Handshake, sidecar: &SidecarId, tenant: &Tenant) {
        let Some(claims) = &denial.claims else { return };
        let client = handshake.client(tenant.trusted_hops);
        // The log has it even when the store is the trouble.
        tracing::info!(reason = denial.refusal.code(), session = %claims.session, %sidecar, client = client.address, "refused");
        if denial.refusal != Refusal::StoreUnavailable {
            let _ = self.mesh.store.record_refusal(Event::refusal(Time::now(), denial.refusal, claims, &client)).await;
        }
    }
}

fn handshake(request: CheckRequest) -> Handshake {
    let attributes = request.attributes.unwrap_or_default();
    let peer = match attributes.source.and_then(|source| source.address?.address) {
        Some(address::Address::SocketAddress(socket)) => socket.address.parse().ok(),
        _ => None,
    };
    let http = attributes.request.and_then(|request| request.http).unwrap_or_default();
    // Envoy fills one or the other, by its `encode_raw_headers`.
    let raw = http.header_map.unwrap_or_default().headers.into_iter().map(|header| {
        let value =
            if header.raw_value.is_empty() { header.value } else { String::from_utf8_lossy(&header.raw_value).into() };
        (header.key, value)
    });
    Handshake::new(http.method, http.path, peer, raw.chain(http.headers))
}

fn header(key: impl Into<String>, value: impl Into<String>, action: HeaderAppendAction) -> HeaderValueOption {
    HeaderValueOption {
        header: Some(HeaderValue { key: key.into(), value: value.into(), ..Default::default() }),
        append_action: action.into(),
        keep_empty_value: true,
        ..Default::default()
    }
}

fn overwrite(key: impl Into<String>, value: impl Into<String>) -> HeaderValueOption {
    header(key, value, HeaderAppendAction::OverwriteIfExistsOrAdd)
}

fn admitted(
    handshake: &Handshake,
    tenant: &Tenant,
    session: &Session,
    service_identity: Option<&str>,
) -> CheckResponse {
    let Rewrite { mut set, mut remove } = rewrite(handshake, tenant, &session.client.address, service_identity);
    // Zero would mean no limit.
    let max_age = session.expires_at.since(Time::now()).as_millis().max(1).to_string();
    for (name, value) in [(BANK_HEADER, bank_name(session.lane.bank())), (MAX_AGE_HEADER, max_age)] {
        // Envoy removes after it sets, so the client's copy is overwritten and not removed.
        remove.remove(name);
        set.insert(name.into(), value);
    }
    let echo = header("sec-websocket-protocol", PROTOCOL, HeaderAppendAction::AddIfAbsent);
    let fields = [(LANE_KEY, session.lane.to_string()), (SESSION_KEY, session.id.to_string())];
    CheckResponse {
        status: Some(rpc::Status::default()),
        dynamic_metadata: Some(Struct {
            fields: fields.map(|(key, text)| (key.to_owned(), Value { kind: Some(Kind::StringValue(text)) })).into(),
        }),
        http_response: Some(HttpResponse::OkResponse(OkHttpResponse {
            headers: set.into_iter().map(|(name, value)| overwrite(name, value)).collect(),
            headers_to_remove: remove.into_iter().collect(),
            response_headers_to_add: handshake.offers_our_protocol().then_some(echo).into_iter().collect(),
            ..Default::default()
        })),
    }
}

fn refused(refusal: Refusal) -> CheckResponse {
    let mut headers = vec![
        overwrite("x-lanekeeper-reason", refusal.code()),
        overwrite("content-type", "application/json"),
        overwrite("cache-control", "no-store"),
    ];
    if refusal.status() == 401 {
        headers.push(overwrite("www-authenticate", "Bearer"));
    }
    CheckResponse {
        status: Some(rpc::Status { code: tonic::Code::PermissionDenied.into(), ..Default::default() }),
        dynamic_metadata: None,
        http_response: Some(HttpResponse::DeniedResponse(DeniedHttpResponse {
            status: Some(HttpStatus { code: refusal.status().into() }),
            headers,
            body: serde_json::json!({"error": refusal.to_string(), "code": refusal.code()}).to_string(),
        })),
    }
}
