//! `lanekeeper cut`.

use std::process::ExitCode;

use super::client::{Connection, reply};
use super::{PENDING, output};
use crate::domain::text::printable;
use crate::proto::{self, CutSessionRequest};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  lanekeeper cut 3fa9c2 --reason \"stolen laptop\"\n  lanekeeper drain 3fa9c2 --after 30s"
)]
pub struct Args {
    /// The session; the start of its id will do if no other has it
    id: String,
    /// Why, for the audit log
    #[arg(long, default_value = "no reason given")]
    reason: String,
    /// Cut after this long, such as 30s or 5m; this survives a restart of the service
    #[arg(long, value_name = "DURATION")]
    after: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let request = CutSessionRequest { id: args.id, reason: args.reason, after: proto::text(args.after) };
    let cut = reply(args.connection.open().await?.cut_session(request).await)?;
    let session = cut.session.clone().unwrap_or_default();
    let name = format!("Session {} of {}", session.id, session.user);
    let (message, code) = match session.state.as_str() {
        "closed" if cut.already_closed => {
            (format!("{name} was already closed, at {} ({}).", proto::time(session.ended_at), session.end_cause), 0)
        }
        "closed" => (format!("{name} is closed."), 0),
        "closing" => (format!("{name} is not confirmed closed. The cut is pending: {}.", cut.cause), PENDING),
        _ => (format!("{name} stays open for now. Its cut is {}.", cut.cause), 0),
    };
    if args.json {
        output::json(&cut)?;
    } else {
        output::print(&printable(&message))?;
    }
    Ok(code.into())
}
