//! ext_proc: a stream that lasts as long as one socket, by which the service can close it. For an
//! inspected session the socket's bytes pass over it too.
//!
//! Envoy closes the socket when the stream fails, and lets it go on alone when the stream ends well.
//! So a stream that holds a session only ever ends with an error.

mod handover;
mod holder;
mod link;
mod log;

use std::sync::Arc;
use std::time::Duration;

use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::ExternalProcessor;
use envoy_types::pb::envoy::service::ext_proc::v3::{ProcessingRequest, ProcessingResponse};
pub use handover::hand_over;
use tokio::sync::Semaphore;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::TaskTracker;
use tonic::{Request, Response, Status, Streaming};

use super::{Caller, Mesh};
use crate::extract::header_text;
use crate::listener::Peer;
use crate::turns::Turns;

/// With few sockets there is no crowd to spread, and a shutdown need not take long.
const SPREAD_PER_SOCKET: Duration = Duration::from_millis(250);
/// For the last of them to be confirmed and recorded.
const LAST_WORDS: Duration = Duration::from_secs(4);

/// The tethers that this replica holds.
pub struct Tethers {
    held: TaskTracker,
    /// By proxy, for reading a stream's first message, which needs no ticket.
    greeting: Turns<String>,
    /// Records of frames that are being written. Cuts share their commits, so there must not be many.
    lines: Arc<Semaphore>,
    drain: Duration,
    /// Fixed when the shutdown begins.
    spread: std::sync::OnceLock<Duration>,
}

impl Tethers {
    pub fn new(drain: Duration) -> Self {
        Self {
            held: TaskTracker::new(),
            greeting: Turns::new(8),
            lines: Arc::new(Semaphore::new(2048)),
            drain,
            spread: Default::default(),
        }
    }

    /// The time over which a shutdown closes them.
    fn spread(&self) -> Duration {
        *self.spread.get_or_init(|| self.drain.min(SPREAD_PER_SOCKET.saturating_mul(self.held.len() as u32)))
    }

    /// The longest that [`Self::released`] takes.
    pub fn patience(&self) -> Duration {
        self.drain + LAST_WORDS
    }

    /// Once the shutdown has begun, waits until they have all closed.
    pub async fn released(&self) {
        self.held.close();
        let _ = tokio::time::timeout(self.spread() + LAST_WORDS, self.held.wait()).await;
    }
}

pub struct Processor(pub Arc<Mesh>);

#[tonic::async_trait]
impl ExternalProcessor for Processor {
    type ProcessStream = ReceiverStream<Result<ProcessingResponse, Status>>;

    async fn process(
        &self,
        request: Request<Streaming<ProcessingRequest>>,
    ) -> Result<Response<Self::ProcessStream>, Status> {
        let caller = Caller::of(&request)?;
        // The service's own istio-proxy appends the caller's identity.
        let identity = header_text(request.metadata().as_ref(), "x-forwarded-client-cert")
            .and_then(|all| all.rsplit("URI=").next());
        let proxy = match &caller {
            Caller::Sidecar(sidecar) => sidecar.id.to_string(),
            Caller::Istio => identity.map_or_else(|| Peer::address(request.extensions()), Into::into),
        };
        let (link, replies) = link::Link::new(request.into_inner());
        self.0.tethers.held.spawn(holder::run(self.0.clone(), caller, proxy, link));
        Ok(Response::new(replies))
    }
}
