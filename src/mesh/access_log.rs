//! The access log service: how we learn that a socket opened, is still there, or has closed.
//!
//! The front listener reports the 101, heartbeats and the end of the client's stream. Each bank
//! reports the end of the application's connection, which is what confirms a cut.

use std::sync::Arc;

use axum::Extension;
use bytes::Bytes;
use envoy_types::pb::envoy::data::accesslog::v3::{AccessLogType, HttpAccessLogEntry, TcpAccessLogEntry};
use envoy_types::pb::google::protobuf::StringValue;
use futures_util::{FutureExt, StreamExt, stream};
use prost::Message;
use tokio::time::sleep;

use super::headers::checked_session;
use super::resources::LANE_KEY;
use super::stream::{Requests, encode, respond};
use super::{Mesh, Sidecar};
use crate::domain::lane::Lane;
use crate::domain::names::TenantName;
use crate::domain::session::{Report, Traffic};
use crate::domain::time::{Time, from_millis};
use crate::store::{Entry, RETRY_EVERY, Subject};
use crate::turns::Turns;

const MAX_LOG_BYTES: usize = 4 << 20;
/// Entries that share one write, so that a busy sidecar is not held to one entry per commit.
const BATCH: usize = 256;
/// Ends that one stream keeps while the store fails. Any more are found later by their silence.
const MAX_WAITING: usize = 10_000;
/// Writes under way for one tenant, however many streams it opens.
const WRITES_PER_TENANT: usize = 4;

/// `StreamAccessLogsMessage`, with its entries left encoded. Decoded all at once, a message of empty
/// entries would take a thousand times its size.
#[derive(Message)]
struct Logs {
    #[prost(message, optional, tag = "2")]
    http: Option<Encoded>,
    #[prost(message, optional, tag = "3")]
    tcp: Option<Encoded>,
}

#[derive(Message)]
struct Encoded {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    entries: Vec<Bytes>,
}

pub fn route(mesh: Arc<Mesh>) -> axum::Router {
    let turns = Arc::new(Turns::new(WRITES_PER_TENANT));
    let serve = async move |Extension(caller), body| {
        listen(mesh, turns, caller, Requests::new(body, MAX_LOG_BYTES)).await;
        let (reply, replies) = tokio::sync::mpsc::channel(1);
        let _ = reply.try_send(Ok(encode(&())));
        respond(replies)
    };
    axum::Router::new()
        .route("/envoy.service.accesslog.v3.AccessLogService/StreamAccessLogs", axum::routing::post(serve))
}

/// Goes on reading while the store fails. Otherwise Envoy would buffer without limit, and the
/// stalled stream would hold up the Checks on its connection.
async fn listen(mesh: Arc<Mesh>, turns: Arc<Turns<TenantName>>, caller: Arc<Sidecar>, requests: Requests<Logs>) {
    let messages = stream::unfold(requests, async |mut requests| Some((requests.next().await.ok()??, requests)));
    let mut arrivals = std::pin::pin!(messages.fuse().flat_map(|message| stream::iter(entries(message))));
    let (mut waiting, mut open) = (Vec::new(), true);
    while open || !waiting.is_empty() {
        tokio::select! {
            () = mesh.shutdown.cancelled() => break,
            arrived = arrivals.next(), if open => {
                open = arrived.is_some();
                waiting.extend(arrived);
            }
            () = sleep(RETRY_EVERY), if !waiting.is_empty() => {}
        }
        waiting.extend(std::iter::from_fn(|| arrivals.next().now_or_never().flatten()).take(MAX_WAITING));
        let place = turns.join(&caller.tenant_name);
        while !waiting.is_empty() {
            let _turn = place.turn().await;
            let batch = waiting[..waiting.len().min(BATCH)].to_vec();
            if mesh.store.hear(caller.id.clone(), batch, mesh.open_timeout, Time::now()).await.is_err() {
                // The next heartbeat says as much, and silence does not count while the store fails.
                waiting.retain(|(_, report)| !matches!(report, Report::Alive { .. }));
                waiting.truncate(MAX_WAITING);
                break;
            }
            waiting = waiting.split_off(waiting.len().min(BATCH));
        }
    }
}

fn entries(logs: Logs) -> Vec<Entry> {
    let encoded = |list: Option<Encoded>| list.into_iter().flat_map(|list| list.entries);
    let http = encoded(logs.http).filter_map(|entry| front(Message::decode(entry).ok()?));
    http.chain(encoded(logs.tcp).filter_map(|entry| bank(Message::decode(entry).ok()?))).collect()
}

fn front(entry: HttpAccessLogEntry) -> Option<Entry> {
    let common = entry.common_properties?;
    let id = checked_session(common.metadata.as_ref())?;
    let response = entry.response.unwrap_or_default();
    let count = |bytes: u64| bytes.try_into().unwrap_or(i64::MAX);
    let traffic = Traffic {
        bytes_in: count(entry.request.map_or(0, |request| request.request_body_bytes)),
        bytes_out: count(response.response_body_bytes),
    };
    let upgraded = response.response_code.is_some_and(|code| code.value == 101);
    let age = from_millis(common.custom_tags.get("age_ms").and_then(|age| age.parse().ok()).unwrap_or(0));
    let report = match common.access_log_type() {
        AccessLogType::DownstreamTunnelSuccessfullyEstablished => Report::Alive { upgraded: true, traffic, age },
        AccessLogType::DownstreamPeriodic => Report::Alive { upgraded, traffic, age },
        AccessLogType::DownstreamEnd => {
            let max_age = common.response_flags.is_some_and(|flags| flags.upstream_max_stream_duration_reached);
            Report::Finished { upgraded, traffic, max_age }
        }
        _ => return None,
    };
    Some((Subject::Session(id), report))
}

fn bank(entry: TcpAccessLogEntry) -> Option<Entry> {
    let common = entry.common_properties?;
    let lane = StringValue::decode(common.filter_state_objects.get(LANE_KEY)?.value.as_slice()).ok()?;
    let ended = matches!(common.access_log_type(), AccessLogType::TcpConnectionEnd | AccessLogType::NotSet);
    ended.then_some((Subject::Lane(Lane(lane.value.parse().ok()?)), Report::LaneClosed))
}
