//! The aggregated discovery service: one stream per sidecar, delta or state-of-the-world.

use std::sync::Arc;
use std::time::Duration;

use envoy_types::pb::envoy::config::core::v3::Node;
use envoy_types::pb::envoy::config::core::v3::node::UserAgentVersionType;
use envoy_types::pb::envoy::service::discovery::v3::aggregated_discovery_service_server::AggregatedDiscoveryService;
use envoy_types::pb::envoy::service::discovery::v3::{
    self as discovery, DeltaDiscoveryRequest, DeltaDiscoveryResponse, DiscoveryRequest, DiscoveryResponse,
};
use envoy_types::pb::google::{protobuf, rpc};
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::feed::{Ask, Feed, FeedError};
use super::resources::{Kind, Resource};
use super::subscription::{Protocol, Update, Versions};
use super::{Mesh, Sidecar};
use crate::domain::sidecar::{Hello, silence};
use crate::domain::text::clip;
use crate::domain::time::Time;
use crate::store::StreamId;

/// How long the lanes of ended sessions are left, so that many go in one update.
const TIDY_AFTER: Duration = Duration::from_secs(1);
/// How often a stream's credential and tenant are looked at again.
const RECHECK_EVERY: Duration = Duration::from_secs(3);
const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Ads(pub Arc<Mesh>);

type Replies<R> = ReceiverStream<Result<<R as Dialect>::Response, Status>>;

#[tonic::async_trait]
impl AggregatedDiscoveryService for Ads {
    type StreamAggregatedResourcesStream = ReceiverStream<Result<DiscoveryResponse, Status>>;
    type DeltaAggregatedResourcesStream = ReceiverStream<Result<DeltaDiscoveryResponse, Status>>;

    async fn stream_aggregated_resources(
        &self,
        request: Request<Streaming<DiscoveryRequest>>,
    ) -> Result<Response<Self::StreamAggregatedResourcesStream>, Status> {
        self.start(request)
    }

    async fn delta_aggregated_resources(
        &self,
        request: Request<Streaming<DeltaDiscoveryRequest>>,
    ) -> Result<Response<Self::DeltaAggregatedResourcesStream>, Status> {
        self.start(request)
    }
}

impl Ads {
    fn start<R: Dialect>(&self, request: Request<Streaming<R>>) -> Result<Response<Replies<R>>, Status> {
        let caller = Sidecar::of(&request)?;
        let (replies, outgoing) = mpsc::channel(Kind::ALL.len());
        let stream = Stream { mesh: self.0.clone(), caller, requests: request.into_inner(), replies };
        tokio::spawn(stream.run());
        Ok(Response::new(ReceiverStream::new(outgoing)))
    }
}

struct Stream<R: Dialect> {
    mesh: Arc<Mesh>,
    caller: Arc<Sidecar>,
    requests: Streaming<R>,
    replies: mpsc::Sender<Result<R::Response, Status>>,
}

impl<R: Dialect> Stream<R> {
    async fn run(mut self) {
        let (mesh, sidecar) = (self.mesh.clone(), self.caller.id.clone());
        let (claim, first) = match self.attach().await {
            Ok(attached) => attached,
            Err(status) => {
                tracing::warn!(%sidecar, cause = status.message(), "a sidecar was turned away");
                let _ = self.replies.try_send(Err(status));
                return;
            }
        };
        tracing::info!(%sidecar, address = self.caller.address, "a sidecar connected");
        // On a store error the stream ends, and Envoy keeps what it has until it reconnects.
        if let Some(Err(error)) = mesh.shutdown.run_until_cancelled(self.serve(claim.clone(), first)).await {
            tracing::warn!(%sidecar, %error, "an xDS stream was ended");
            let _ = self.replies.try_send(Err(Status::unavailable(error.to_string())));
        }
        drop(self);
        mesh.store.insist(|| mesh.store.detach(claim.clone(), Time::now())).await;
        tracing::info!(%sidecar, "a sidecar disconnected");
    }

    async fn attach(&mut self) -> Result<(StreamId, Ask), Status> {
        let first = timeout(FIRST_REQUEST_TIMEOUT, self.requests.message()).await.unwrap_or(Ok(None))?;
        let first = first.ok_or_else(|| Status::invalid_argument("no discovery request came"))?;
        let hello = Hello {
            id: self.caller.id.clone(),
            tenant: self.caller.tenant_name.clone(),
            address: self.caller.address.clone(),
            envoy_version: first.node().and_then(envoy_version).unwrap_or_default(),
            protocol: R::NAME.into(),
            silence: silence(self.caller.heartbeat, self.mesh.keepalive),
        };
        if self.mesh.outage_limit.is_some() && R::PROTOCOL != Protocol::Delta {
            return Err(Status::failed_precondition(
                "outage.policy is strict, which needs delta xDS; leave out --xds sotw",
            ));
        }
        // Lanes are handed out only once Envoy has accepted all three kinds, so a process that has
        // sessions reports a version whichever kind it asks for first. Other kinds say nothing.
        let fresh = first.holds_nothing();
        let first = first.into_ask(&self.mesh);
        if !Kind::ALL.iter().any(|kind| kind.type_url() == first.type_url) {
            return Err(Status::invalid_argument("only clusters, listeners and routes are served"));
        }
        let claim = self.mesh.store.attach(hello, fresh, Time::now()).await?;
        Ok((claim.map_err(|refused| Status::failed_precondition(refused.to_string()))?, first))
    }

    async fn serve(&mut self, claim: StreamId, first: Ask) -> Result<(), FeedError> {
        let mut feed = Feed::load(self.mesh.store.clone(), claim, self.caller.tenant.clone(), R::PROTOCOL).await?;
        feed.ask(first);
        let mut tidy_at = None;
        let mut tidied = false;
        let mut recheck = interval(RECHECK_EVERY);
        recheck.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut outdated = false;
        let (ttl, mut renew_at) = (self.mesh.outage_limit, Instant::now());
        loop {
            for (kind, update) in feed.updates() {
                if self.replies.send(Ok(R::respond(kind, update, ttl))).await.is_err() {
                    return Ok(());
                }
            }
            let renewable = ttl.zip(feed.accepted_listeners());
            let may_renew = renewable.is_some();
            if let Some((ttl, listeners)) = renewable.filter(|_| renew_at <= Instant::now()) {
                renew_at = Instant::now() + ttl / 4;
                if let Some(renewal) = R::renew(listeners, ttl) {
                    let _ = self.replies.send(Ok(renewal)).await;
                }
            }
            feed.report(std::mem::take(&mut tidied)).await?;
            if feed.has_gone_lanes() {
                tidy_at.get_or_insert(Instant::now() + TIDY_AFTER);
            }
            tokio::select! {
                request = self.requests.message() => match request {
                    Ok(Some(request)) => feed.ask(request.into_ask(&self.mesh)),
                    _ => return Ok(()),
                },
                () = feed.changed() => feed.catch_up().await?,
                () = feed.littered(), if tidy_at.is_none() => tidy_at = Some(Instant::now() + TIDY_AFTER),
                () = sleep_until(tidy_at.unwrap_or_else(Instant::now)), if tidy_at.is_some() => {
                    feed.tidy().await?;
                    (tidy_at, tidied) = (None, true);
                }
                // The stream lasts one tick more, in which the sessions of a deleted pod lose their lanes.
                _ = recheck.tick() => {
                    if std::mem::replace(&mut outdated, !self.caller.is_current(&self.mesh)) && outdated {
                        return Ok(());
                    }
                }
                () = sleep_until(renew_at), if may_renew => {}
                () = self.replies.closed() => return Ok(()),
            }
        }
    }
}

fn proto_duration(duration: Duration) -> protobuf::Duration {
    protobuf::Duration { seconds: duration.as_secs().cast_signed(), nanos: 0 }
}

fn envoy_version(node: &Node) -> Option<String> {
    let UserAgentVersionType::UserAgentBuildVersion(build) = node.user_agent_version_type.as_ref()? else {
        return None;
    };
    build.version.as_ref().map(|version| format!("{}.{}.{}", version.major_number, version.minor_number, version.patch))
}

fn message(error: Option<rpc::Status>, mesh: &Mesh) -> Option<String> {
    error.inspect(|_| mesh.metrics.nack()).map(|status| clip(status.message.trim(), 1000))
}

/// What differs between the two protocols on the wire.
trait Dialect: Send + Sync + 'static {
    type Response: Send + 'static;
    const PROTOCOL: Protocol;
    const NAME: &str;
    fn node(&self) -> Option<&Node>;
    fn holds_nothing(&self) -> bool;
    fn into_ask(self, mesh: &Mesh) -> Ask;
    fn respond(kind: Kind, update: Update, ttl: Option<Duration>) -> Self::Response;
    /// Starts the listeners' time to live anew, without sending them.
    fn renew(_listeners: &Versions, _ttl: Duration) -> Option<Self::Response> {
        None
    }
}

impl Dialect for DeltaDiscoveryRequest {
    type Response = DeltaDiscoveryResponse;
    const PROTOCOL: Protocol = Protocol::Delta;
    const NAME: &str = "delta";

    fn node(&self) -> Option<&Node> {
        self.node.as_ref()
    }

    fn holds_nothing(&self) -> bool {
        self.initial_resource_versions.is_empty()
    }

    fn into_ask(self, mesh: &Mesh) -> Ask {
        // Everything is sent again on a new stream, since a version does not tell whether Envoy holds the
        // resource with a time to live. That closes nothing: the bytes are the same.
        let held = self.initial_resource_versions.into_keys().map(|name| (name, String::new())).collect();
        Ask { type_url: self.type_url, nonce: self.response_nonce, error: message(self.error_detail, mesh), held }
    }

    fn renew(listeners: &Versions, ttl: Duration) -> Option<Self::Response> {
        let bare = |(name, version): (&String, &String)| discovery::Resource {
            name: name.clone(),
            version: version.clone(),
            ttl: Some(proto_duration(ttl)),
            ..Default::default()
        };
        Some(DeltaDiscoveryResponse {
            type_url: Kind::Listener.type_url().into(),
            nonce: "renewal".into(),
            resources: listeners.iter().map(bare).collect(),
            ..Default::default()
        })
    }

    fn respond(kind: Kind, update: Update, ttl: Option<Duration>) -> Self::Response {
        let wrap = |resource: &Resource| discovery::Resource {
            name: resource.name(),
            version: resource.version(),
            resource: Some(resource.encode()),
            ttl: ttl.filter(|_| kind == Kind::Listener).map(proto_duration),
            ..Default::default()
        };
        DeltaDiscoveryResponse {
            type_url: kind.type_url().into(),
            nonce: update.nonce,
            resources: update.resources.iter().map(wrap).collect(),
            removed_resources: update.removed,
            ..Default::default()
        }
    }
}

impl Dialect for DiscoveryRequest {
    type Response = DiscoveryResponse;
    const PROTOCOL: Protocol = Protocol::StateOfTheWorld;
    const NAME: &str = "sotw";

    fn node(&self) -> Option<&Node> {
        self.node.as_ref()
    }

    fn holds_nothing(&self) -> bool {
        self.version_info.is_empty()
    }

    fn into_ask(self, mesh: &Mesh) -> Ask {
        Ask {
            type_url: self.type_url,
            nonce: self.response_nonce,
            error: message(self.error_detail, mesh),
            ..Ask::default()
        }
    }

    fn respond(kind: Kind, update: Update, _: Option<Duration>) -> Self::Response {
        DiscoveryResponse {
            type_url: kind.type_url().into(),
            nonce: update.nonce,
            version_info: update.version,
            resources: update.resources.iter().map(Resource::encode).collect(),
            ..Default::default()
        }
    }
}
