//! The processes under test, and the links between them that faults can stall.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::postgres::Postgres;
use crate::relay::{Relay, balance};
use crate::tally::Tally;

pub const REPLICAS: usize = 3;
pub const TENANTS: usize = 4;
const TOKEN: &str = "token-of-the-fault-run-0123456789";

pub fn email(tenant: usize) -> String {
    format!("user{tenant}@example.test")
}

pub struct Replica {
    /// Broker, operator, sidecars, health.
    ports: [SocketAddr; 4],
    pub store_link: Relay,
    process: Mutex<Option<Child>>,
}

pub struct Sidecar {
    pub address: SocketAddr,
    pub service_link: Relay,
    process: Mutex<Option<Child>>,
}

pub struct System {
    pub tally: Arc<Tally>,
    pub replicas: Vec<Replica>,
    pub sidecars: Vec<Sidecar>,
    pub postgres: Postgres,
    http: reqwest::Client,
    binary: PathBuf,
    envoy: PathBuf,
    folder: TempDir,
    _port_claims: Vec<UdpSocket>,
}

impl System {
    pub async fn start(binary: PathBuf, envoy: PathBuf, sabotage: bool) -> anyhow::Result<Self> {
        // Below the range of outgoing connections, so that a port stays free while its process restarts.
        let mut claims = Vec::new();
        let mut free = (12_000..20_000).filter_map(|port| {
            claims.push(UdpSocket::bind(("127.0.0.1", port)).ok()?);
            TcpListener::bind(("127.0.0.1", port)).ok()?.local_addr().ok()
        });
        let mut port = || free.next().context("no port is free");
        let (tally, store) = (Arc::<Tally>::default(), port()?);
        let (mut replicas, mut sidecars) = (Vec::new(), Vec::new());
        for _ in 0..REPLICAS {
            replicas.push(Replica {
                ports: [port()?, port()?, port()?, port()?],
                store_link: Relay::to(store).await,
                process: Mutex::default(),
            });
        }
        for tenant in 0..TENANTS {
            let mut targets: Vec<_> = replicas.iter().map(|replica| (replica.ports[3], replica.ports[2])).collect();
            targets.rotate_left(tenant % REPLICAS);
            sidecars.push(Sidecar {
                address: port()?,
                service_link: Relay::to(balance(targets).await).await,
                process: Mutex::default(),
            });
        }
        let application = crate::application::start(tally.clone()).await?;
        let http = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(45)).build()?;
        let (postgres, folder) = (Postgres::start(Some(store.port()), None), tempfile::tempdir()?);
        let system = Self { tally, replicas, sidecars, postgres, http, binary, envoy, folder, _port_claims: claims };

        let mut settings =
            format!("sidecars.keepalive = '5s'\n[[operators]]\nname = 'run'\nroles = ['admin']\ntoken = '{TOKEN}'\n");
        for (n, sidecar) in system.sidecars.iter().enumerate() {
            let credential = format!("credential-of-tenant-{n}-0123456789");
            settings += &format!(
                "[[tenants]]\nname = 't{n}'\nemail = '{}'\ngateway_url = 'wss://localhost'\ncredential = '{credential}'\n",
                email(n)
            );
            let mut write = system.command(&system.binary);
            write.args([
                "sidecar",
                "--write",
                "-",
                "--name",
                "pod",
                "--heartbeat",
                "2s",
                "--listen",
                &sidecar.address.to_string(),
            ]);
            write.args([
                "--service",
                &format!("http://{}", sidecar.service_link.address),
                "--upstream",
                &application.to_string(),
            ]);
            let written =
                write.env("LANEKEEPER_SIDECAR_CREDENTIAL", credential).stdout(Stdio::piped()).output().await?;
            ensure!(written.status.success(), "cannot write a bootstrap: {}", String::from_utf8_lossy(&written.stderr));
            let bootstrap = String::from_utf8(written.stdout)?;
            let bootstrap =
                if sabotage { bootstrap.replace("envoy.hashable_string", "envoy.string") } else { bootstrap };
            std::fs::write(system.folder.path().join(format!("envoy-{n}.json")), bootstrap)?;
        }
        std::fs::write(system.folder.path().join("lanekeeper.toml"), settings)?;
        for n in 0..REPLICAS {
            system.restart_replica(n, Signal::SIGKILL).await?;
        }
        for n in 0..TENANTS {
            system.restart_envoy(n).await?;
        }
        Ok(system)
    }

    fn command(&self, program: &PathBuf) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.folder.path())
            .env_clear()
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .kill_on_drop(true);
        command
    }

    /// Returns once the new process listens. It is started again if it finds the store away.
    pub async fn restart_replica(&self, n: usize, with: Signal) -> anyhow::Result<()> {
        let replica = &self.replicas[n];
        let mut serve = self.command(&self.binary);
        for (name, address) in ["BROKER", "OPERATOR", "SIDECARS", "HEALTH"].iter().zip(replica.ports) {
            serve.env(format!("LANEKEEPER_LISTEN_{name}"), address.to_string());
        }
        serve
            .arg("serve")
            .env("LANEKEEPER_STORE_URL", format!("postgres://postgres@{}/postgres", replica.store_link.address));
        restart(&replica.process, with, serve, replica.ports[3]).await.context("a replica does not start")
    }

    pub async fn restart_envoy(&self, n: usize) -> anyhow::Result<()> {
        let mut envoy = self.command(&self.envoy);
        envoy.args(["-c", &format!("envoy-{n}.json"), "--concurrency", "1", "--disable-hot-restart"]);
        envoy.args(["--drain-time-s", "0", "--drain-strategy", "immediate"]);
        self.tally.tenants[n].envoy_restart.add();
        restart(&self.sidecars[n].process, Signal::SIGKILL, envoy, self.sidecars[n].address)
            .await
            .context("an Envoy does not start")?;
        self.tally.tenants[n].envoy_restart.add();
        Ok(())
    }

    pub async fn stop(&self) {
        for process in self
            .sidecars
            .iter()
            .map(|sidecar| &sidecar.process)
            .chain(self.replicas.iter().map(|replica| &replica.process))
        {
            end(&mut *process.lock().await, Signal::SIGKILL).await;
        }
    }

    /// `None` unless the replica answers 200.
    pub async fn call(&self, replica: usize, path: &str, body: Option<Value>) -> Option<Value> {
        let url = format!("http://{}/v1/{path}", self.replicas[replica].ports[1]);
        let request = body.map_or(self.http.get(&url), |body| self.http.post(&url).json(&body));
        request.bearer_auth(TOKEN).send().await.ok()?.error_for_status().ok()?.json().await.ok()
    }

    pub async fn listed_sessions(&self) -> Option<u64> {
        Some(self.call(0, "sessions?pageSize=1000", None).await?["sessions"].as_array()?.len() as u64)
    }
}

async fn end(process: &mut Option<Child>, with: Signal) {
    let Some(mut child) = process.take() else { return };
    if let Some(pid) = child.id() {
        let _ = kill(Pid::from_raw(pid.cast_signed()), with);
    }
    if timeout(Duration::from_secs(30), child.wait()).await.is_err() {
        let _ = child.kill().await;
    }
}

async fn restart(
    slot: &Mutex<Option<Child>>,
    with: Signal,
    mut command: Command,
    listens: SocketAddr,
) -> anyhow::Result<()> {
    let mut process = slot.lock().await;
    end(&mut process, with).await;
    let child = process.insert(command.spawn()?);
    let started = async {
        while tokio::net::TcpStream::connect(listens).await.is_err() {
            sleep(Duration::from_millis(50)).await;
            if child.try_wait()?.is_some() {
                *child = command.spawn()?;
            }
        }
        Ok(())
    };
    timeout(Duration::from_secs(90), started).await?
}
