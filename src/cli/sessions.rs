//! `lanekeeper sessions`.

use std::num::NonZeroUsize;

use super::client::{Connection, gather, reply};
use super::output;
use crate::domain::time::from_millis;
use crate::proto::{self, ListSessionsRequest, ListSessionsResponse, Session};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  lanekeeper sessions --user alice@example.test\n  lanekeeper sessions --all --limit 20"
)]
pub struct Args {
    /// Only this user's
    #[arg(long, value_name = "EMAIL")]
    user: Option<String>,
    /// Only this tenant's
    #[arg(long)]
    tenant: Option<String>,
    /// Include closed sessions
    #[arg(long)]
    all: bool,
    /// Show at most this many, newest first
    #[arg(long, default_value = "10000", value_name = "N")]
    limit: NonZeroUsize,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut client = args.connection.open().await?;
    let filter = ListSessionsRequest {
        user: proto::text(args.user),
        tenant: proto::text(args.tenant),
        state: if args.all { "all" } else { "live" }.into(),
        ..Default::default()
    };
    let (sessions, next_page_token) = gather(args.limit.get(), async |page_size, page_token| {
        let page = reply(client.list_sessions(ListSessionsRequest { page_size, page_token, ..filter.clone() }).await)?;
        Ok((page.sessions, page.next_page_token))
    })
    .await?;
    if args.json {
        return output::json(&ListSessionsResponse { sessions, next_page_token });
    }
    let header = ["ID", "USER", "TENANT", "STATE", "FROM", "AGE", "IN", "OUT", "USER AGENT"];
    output::table(header, sessions.into_iter().map(row), if args.all { "No sessions." } else { "No live sessions." })?;
    if !next_page_token.is_empty() {
        output::note("There are more; raise --limit or add a filter.");
    }
    Ok(())
}

fn row(session: Session) -> [String; 9] {
    let state = match (session.state.as_str(), session.cut) {
        ("closed", _) if session.end_cause != "closed" => format!("closed ({})", session.end_cause),
        ("opening" | "open", Some(cut)) => format!("{} (cut at {})", session.state, proto::time(cut.due_at)),
        _ => session.state,
    };
    [
        session.id,
        session.user,
        session.tenant,
        state,
        session.client_address,
        output::age(from_millis(session.duration_ms)),
        output::bytes(session.bytes_in),
        output::bytes(session.bytes_out),
        session.user_agent,
    ]
}
