//! A seeded, bounded fault run: three replicas, PostgreSQL and real Envoys, all on loopback.
//!
//! It judges by what the clients and the application saw, and not by the service's own records.

mod application;
mod clients;
mod faults;
#[path = "../../tests/tools/postgres.rs"]
mod postgres;
#[path = "../../tests/tools/relay.rs"]
mod relay;
mod system;
mod tally;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::Parser;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::system::{System, TENANTS};

const BUSY_CLIENTS: usize = 128;
const BYSTANDERS_PER_TENANT: usize = 25;
/// For everything to settle once the faults are over.
const SETTLE: Duration = Duration::from_secs(150);

/// Runs clients through faults, and reports whether any invariant broke.
#[derive(Parser)]
struct Args {
    /// Go on until this many sessions have opened
    #[arg(long, default_value_t = 50_000)]
    sessions: u64,
    /// And until this many faults have been made
    #[arg(long, default_value_t = 200)]
    faults: u64,
    /// Fixes the order of the faults and the clients' choices, though not their timing
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Give up, and fail, after this many seconds
    #[arg(long, default_value_t = 1800)]
    max_seconds: u64,
    /// Make sessions share lanes, to see the run catch it
    #[arg(long)]
    sabotage: bool,
    #[arg(long, env = "LANEKEEPER_ENVOY")]
    envoy: PathBuf,
    /// [default: the one beside this program]
    #[arg(long)]
    lanekeeper: Option<PathBuf>,
}

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let args = Args::parse();
    let binary = args.lanekeeper.clone().unwrap_or(std::env::current_exe()?.with_file_name("lanekeeper"));
    anyhow::ensure!(binary.exists(), "there is no {}; run `cargo build --workspace` first", binary.display());
    let system = Arc::new(System::start(binary, args.envoy.clone(), args.sabotage).await?);
    let finished = tokio::select! {
        outcome = timeout(Duration::from_secs(args.max_seconds), run(&system, &args)) => outcome.ok().transpose(),
        _ = tokio::signal::ctrl_c() => Ok(None),
    };
    system.stop().await;
    let phantoms = finished?;
    let (report, held) = system.tally.report(phantoms);
    println!("{report}");
    Ok(if held { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Returns the number of phantom sessions.
async fn run(system: &Arc<System>, args: &Args) -> anyhow::Result<u64> {
    let (mut random, mut clients) = (fastrand::Rng::with_seed(args.seed), JoinSet::new());
    for tenant in (0..TENANTS).cycle().take(BUSY_CLIENTS) {
        clients.spawn(clients::busy(system.clone(), tenant, random.fork()));
    }
    for tenant in (0..TENANTS).cycle().take(TENANTS * BYSTANDERS_PER_TENANT) {
        clients.spawn(clients::bystander(system.clone(), tenant, random.fork()));
    }
    // One tenant is never killed, so that some sockets have no excuse but their own Envoy's restart.
    for tenant in 1..TENANTS {
        clients.spawn(clients::killer(system.clone(), tenant, random.fork()));
    }
    faults::run(system, args.faults, args.sessions, random).await?;

    system.tally.finish();
    clients.join_all().await;
    let deadline = Instant::now() + SETTLE;
    loop {
        let left = system.listed_sessions().await.map(|listed| listed + system.tally.open_at_application());
        match left {
            Some(0) => return Ok(0),
            _ if Instant::now() > deadline => return left.ok_or_else(|| anyhow::anyhow!("no replica answers")),
            _ => sleep(Duration::from_millis(500)).await,
        }
    }
}
