//! The table: each figure beside a floor or baseline that is measured in turn with it.

mod checks;
mod database;
mod floor;
mod growth;
mod lanes_floor;
mod latency;
mod memory;
mod plot;
mod report;
mod samples;
mod service;
mod simulated;
mod sockets;

use std::sync::Arc;

use anyhow::Result;
use database::Kind;
pub use floor::serve as serve_floor;
pub use report::Report;

use crate::host::Host;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Part {
    Check,
    Latency,
    Growth,
    Fleet,
    History,
    /// The tether, frame audit and Envoy's jwt_authn
    Others,
    Steady,
    Memory,
    /// Repeat the other parts on three replicas
    Postgres,
}

/// What every part works with.
pub struct Bench<'a> {
    host: &'a Arc<Host>,
    store: Kind,
    quick: bool,
    report: &'a mut Report,
}

pub async fn run(host: &Arc<Host>, quick: bool, only: &[Part], report: &mut Report) -> Result<()> {
    let only = if quick { &[Part::Check, Part::Latency] } else { only };
    let wanted = |part| only.is_empty() || only.contains(&part) || only == [Part::Postgres];
    let stores = [(Kind::Sqlite, only.is_empty() || !wanted(Part::Postgres)), (Kind::Postgres, wanted(Part::Postgres))];
    for (store, _) in stores.into_iter().filter(|(_, wanted)| *wanted) {
        report.store = store;
        let mut bench = Bench { host, store, quick, report };
        for part in <Part as clap::ValueEnum>::value_variants().iter().filter(|part| wanted(**part)) {
            match (part, store) {
                (Part::Check, _) => bench.check_throughput().await?,
                (Part::Latency, _) => bench.latencies().await?,
                (Part::Growth, _) => bench.cut_growth().await?,
                (Part::Fleet, _) => bench.fleet_growth().await?,
                (Part::History, _) => bench.history_growth().await?,
                (Part::Steady, _) => bench.steady_checks().await?,
                (Part::Others, Kind::Sqlite) => bench.other_ways().await?,
                (Part::Memory, Kind::Sqlite) => bench.memory().await?,
                _ => {}
            }
        }
    }
    Ok(())
}
