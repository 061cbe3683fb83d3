//! `lanekeeper audit`.

use std::num::NonZeroUsize;

use super::client::{Connection, gather, reply};
use super::output;
use crate::proto::{self, AuditEvent, ListAuditEventsRequest, ListAuditEventsResponse};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  lanekeeper audit --session 3fa9c2\n  lanekeeper audit --action refuse --limit 20")]
pub struct Args {
    /// Only events about this user
    #[arg(long, value_name = "EMAIL")]
    user: Option<String>,
    /// Only events about this tenant
    #[arg(long)]
    tenant: Option<String>,
    /// Only events about this session; the start of its id will do
    #[arg(long, value_name = "ID")]
    session: Option<String>,
    /// Only this action, such as mint, admit, refuse, cut or close
    #[arg(long)]
    action: Option<String>,
    /// Show the latest N events
    #[arg(long, default_value = "100", value_name = "N")]
    limit: NonZeroUsize,
    /// Print JSON, newest first
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut client = args.connection.open().await?;
    let filter = ListAuditEventsRequest {
        user: proto::text(args.user),
        tenant: proto::text(args.tenant),
        session_id: proto::text(args.session),
        action: proto::text(args.action),
        ..Default::default()
    };
    let (events, next_page_token) = gather(args.limit.get(), async |page_size, page_token| {
        let page =
            reply(client.list_audit_events(ListAuditEventsRequest { page_size, page_token, ..filter.clone() }).await)?;
        Ok((page.events, page.next_page_token))
    })
    .await?;
    if args.json {
        return output::json(&ListAuditEventsResponse { events, next_page_token });
    }
    if !next_page_token.is_empty() {
        output::note("There are earlier events; raise --limit or add a filter.");
    }
    let header = ["TIME", "ACTION", "OUTCOME", "ACTOR", "FROM", "USER", "SESSION", "REASON"];
    output::table(header, events.into_iter().rev().map(row), "No events.")
}

fn row(event: AuditEvent) -> [String; 8] {
    let AuditEvent { at, action, outcome, actor, address, user, session_id, reason, .. } = event;
    [proto::time(at).to_string(), action, outcome, actor, address, user, session_id, reason]
}
