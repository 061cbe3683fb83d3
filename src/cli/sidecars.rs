//! `lanekeeper sidecars`.

use super::client::{Client, Connection, gather, reply};
use super::output;
use crate::domain::time::Time;
use crate::proto::{self, ListSidecarsRequest, ListSidecarsResponse, Sidecar};

#[derive(clap::Args)]
pub struct Args {
    /// Only this tenant's
    #[arg(long)]
    tenant: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let sidecars = list(&mut args.connection.open().await?, &proto::text(args.tenant)).await?;
    if args.json {
        return output::json(&ListSidecarsResponse { sidecars, ..Default::default() });
    }
    let header = ["ID", "STATE", "FOR", "SESSIONS", "SPARES", "ENVOY", "XDS", "ADDRESS", "REJECTED"];
    output::table(header, sidecars.into_iter().map(row), "No sidecar has connected.")
}

pub async fn list(client: &mut Client, tenant: &str) -> anyhow::Result<Vec<Sidecar>> {
    let pages = gather(usize::MAX, async |page_size, page_token| {
        let page =
            reply(client.list_sidecars(ListSidecarsRequest { tenant: tenant.into(), page_size, page_token }).await)?;
        Ok((page.sidecars, page.next_page_token))
    });
    Ok(pages.await?.0)
}

fn row(sidecar: Sidecar) -> [String; 9] {
    [
        sidecar.id,
        if sidecar.connected { "connected" } else { "away" }.into(),
        output::age(Time::now().since(proto::time(sidecar.since))),
        sidecar.sessions.to_string(),
        sidecar.spare_lanes.to_string(),
        sidecar.envoy_version,
        sidecar.protocol,
        sidecar.address,
        sidecar.rejection,
    ]
}
