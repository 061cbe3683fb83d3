//! The access log service: how we learn that a socket opened, is still there, or has closed.
//!
//! The front listener reports the 101, heartbeats and the end of the client's stream. Each bank
//! reports the end of the application's connection, which is what confirms a cut.

use std::sync::Arc;

use envoy_types::pb::envoy::data::accesslog::v3::{AccessLogType, HttpAccessLogEntry, TcpAccessLogEntry};
use envoy_types::pb::envoy::service::accesslog::v3::access_log_service_server::AccessLogService;
use envoy_types::pb::envoy::service::accesslog::v3::stream_access_logs_message::LogEntries;
use envoy_types::pb::envoy::service::accesslog::v3::{StreamAccessLogsMessage, StreamAccessLogsResponse};
use envoy_types::pb::google::protobuf::StringValue;
use envoy_types::pb::google::protobuf::value::Kind;
use futures_util::StreamExt;
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::Mesh;
use super::check::SESSION_KEY;
use super::resources::LANE_KEY;
use crate::domain::lane::Lane;
use crate::domain::session::{Report, Traffic};
use crate::domain::time::Time;
use crate::store::{Entry, Subject};

/// Entries that share one write, so that a busy sidecar is not held to one entry per commit.
const BATCH: usize = 128;

pub struct AccessLog(pub Arc<Mesh>);

#[tonic::async_trait]
impl AccessLogService for AccessLog {
    async fn stream_access_logs(
        &self,
        request: Request<Streaming<StreamAccessLogsMessage>>,
    ) -> Result<Response<StreamAccessLogsResponse>, Status> {
        let mesh = &self.0;
        let sidecar = mesh.caller(&request)?.id;
        let mut arrivals = request.into_inner().map(|message| message.map(entries)).ready_chunks(BATCH);
        while let Some(messages) = mesh.shutdown.run_until_cancelled(arrivals.next()).await.flatten() {
            let now = Time::now();
            let broken = messages.iter().any(Result::is_err);
            let entries: Vec<_> = messages.into_iter().flatten().flatten().collect();
            for batch in entries.chunks(BATCH) {
                mesh.insist(|| mesh.store.hear(sidecar.clone(), batch.to_vec(), mesh.open_timeout, now)).await;
            }
            if broken {
                break;
            }
        }
        Ok(Response::new(StreamAccessLogsResponse {}))
    }
}

fn entries(message: StreamAccessLogsMessage) -> Vec<Entry> {
    match message.log_entries {
        Some(LogEntries::HttpLogs(logs)) => logs.log_entry.into_iter().filter_map(front).collect(),
        Some(LogEntries::TcpLogs(logs)) => logs.log_entry.into_iter().filter_map(bank).collect(),
        None => Vec::new(),
    }
}

fn front(entry: HttpAccessLogEntry) -> Option<Entry> {
    let common = entry.common_properties?;
    let metadata = common.metadata.as_ref()?.filter_metadata.get("envoy.filters.http.ext_authz")?;
    let Some(Kind::StringValue(id)) = &metadata.fields.get(SESSION_KEY)?.kind else { return None };
    let response = entry.response.unwrap_or_default();
    let count = |bytes: u64| bytes.try_into().unwrap_or(i64::MAX);
    let traffic = Traffic {
        bytes_in: count(entry.request.map_or(0, |request| request.request_body_bytes)),
        bytes_out: count(response.response_body_bytes),
    };
    let upgraded = response.response_code.is_some_and(|code| code.value == 101);
    let report = match common.access_log_type() {
        AccessLogType::DownstreamTunnelSuccessfullyEstablished => Report::Alive { upgraded: true, traffic },
        AccessLogType::DownstreamPeriodic => Report::Alive { upgraded, traffic },
        AccessLogType::DownstreamEnd => {
            let max_age = common.response_flags.is_some_and(|flags| flags.upstream_max_stream_duration_reached);
            Report::Finished { upgraded, traffic, max_age }
        }
        _ => return None,
    };
    Some((Subject::Session(id.parse().ok()?), report))
}

fn bank(entry: TcpAccessLogEntry) -> Option<Entry> {
    let common = entry.common_properties?;
    let lane = StringValue::decode(common.filter_state_objects.get(LANE_KEY)?.value.as_slice()).ok()?;
    let ended = matches!(common.access_log_type(), AccessLogType::TcpConnectionEnd | AccessLogType::NotSet);
    ended.then_some((Subject::Lane(Lane(lane.value.parse().ok()?)), Report::LaneClosed))
}
