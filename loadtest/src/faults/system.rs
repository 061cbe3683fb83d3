//! The processes under test, and the links between them that faults can stall.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;
use tokio::process::{Child, Command};
use tokio::sync::Mutex;

use super::Plan;
use super::tally::Tally;
use crate::host::{self, Host, OPERATOR_TOKEN, Role};
use crate::postgres::Postgres;
use crate::relay::{Relay, balance};

pub const TENANTS: usize = 4;

/// A process that can be started again.
struct Slot {
    listens: SocketAddr,
    process: Mutex<(Command, Option<Child>)>,
}

impl Slot {
    async fn start(mut command: Command, listens: SocketAddr) -> anyhow::Result<Self> {
        let child = host::start(&mut command, listens).await?;
        Ok(Self { listens, process: Mutex::new((command, Some(child))) })
    }

    async fn restart(&self, with: Signal) -> anyhow::Result<()> {
        let (command, child) = &mut *self.process.lock().await;
        if let Some(child) = child.take() {
            host::end(child, with).await;
        }
        *child = Some(host::start(command, self.listens).await?);
        Ok(())
    }
}

pub struct Replica {
    operator: SocketAddr,
    pub store_link: Relay,
    slot: Slot,
}

pub struct Sidecar {
    pub address: SocketAddr,
    pub service_link: Relay,
    slot: Slot,
}

pub struct System {
    pub plan: Plan,
    pub tally: Arc<Tally>,
    pub replicas: Vec<Replica>,
    pub sidecars: Vec<Sidecar>,
    pub postgres: Option<Postgres>,
    http: reqwest::Client,
    _host: Arc<Host>,
}

impl System {
    pub async fn start(host: Arc<Host>, plan: Plan) -> anyhow::Result<Self> {
        let (tally, store) = (Arc::<Tally>::default(), host.port()?);
        let postgres = (!plan.quick).then(|| Postgres::start(Some(store.port()), None));
        std::fs::write(host.folder.path().join("lanekeeper.toml"), host::settings(TENANTS, |_| ""))?;
        let (mut replicas, mut sidecars, mut targets) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..if plan.quick { 1 } else { 3 } {
            let (ports, store_link) =
                ([host.port()?, host.port()?, host.port()?, host.port()?], Relay::to(store).await);
            let mut serve = host.own(Role::Lanekeeper);
            serve.arg("serve").env("LANEKEEPER_SIDECARS_KEEPALIVE", "5s");
            for (name, address) in ["BROKER", "OPERATOR", "SIDECARS", "HEALTH"].iter().zip(ports) {
                serve.env(format!("LANEKEEPER_LISTEN_{name}"), address.to_string());
            }
            if postgres.is_some() {
                serve.env("LANEKEEPER_STORE_URL", format!("postgres://postgres@{}/postgres", store_link.address));
            }
            targets.push((ports[3], ports[2]));
            replicas.push(Replica { operator: ports[1], store_link, slot: Slot::start(serve, ports[3]).await? });
        }
        let counting = tally.clone();
        let application = crate::application::start(move |path| counting.reached_application(path)).await?;
        for tenant in 0..TENANTS {
            targets.rotate_left(1);
            let (address, service_link) = (host.port()?, Relay::to(balance(targets.clone()).await).await);
            let mut bootstrap =
                host.sidecar_bootstrap(tenant, "2s", [address, service_link.address, application]).await?;
            if plan.sabotage {
                bootstrap = bootstrap.replace("envoy.hashable_string", "envoy.string");
            }
            sidecars.push(Sidecar {
                address,
                service_link,
                slot: Slot::start(host.envoy(address, &bootstrap)?, address).await?,
            });
        }
        let http = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(45)).build()?;
        Ok(Self { plan, tally, replicas, sidecars, postgres, http, _host: host })
    }

    pub async fn restart_replica(&self, n: usize, with: Signal) -> anyhow::Result<()> {
        self.replicas[n % self.replicas.len()].slot.restart(with).await
    }

    pub async fn restart_envoy(&self, n: usize) -> anyhow::Result<()> {
        self.tally.tenants[n].envoy_restart.add();
        self.sidecars[n].slot.restart(Signal::SIGKILL).await?;
        self.tally.tenants[n].envoy_restart.add();
        Ok(())
    }

    /// `None` unless the replica answers 200. Any number will do for `replica`.
    pub async fn call(&self, replica: usize, path: &str, body: Option<Value>) -> Option<Value> {
        let url = format!("http://{}/v1/{path}", self.replicas[replica % self.replicas.len()].operator);
        let request = body.map_or(self.http.get(&url), |body| self.http.post(&url).json(&body));
        request.bearer_auth(OPERATOR_TOKEN).send().await.ok()?.error_for_status().ok()?.json().await.ok()
    }

    pub async fn listed_sessions(&self) -> Option<u64> {
        Some(self.call(0, "sessions?pageSize=1000", None).await?["sessions"].as_array()?.len() as u64)
    }
}
