//! What happens with more sessions on a sidecar, more sidecars, and more history.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;

use super::Bench;
use super::checks::SIDECARS;
use super::report::Target;
use super::samples::{Pair, calm, millis_since};
use super::service::Service;
use super::simulated::Simulated;
use super::sockets::{Gateway, OPEN_SESSIONS};
use crate::application;

const CUTS: usize = 160;
const CHECKS: usize = 500;
const LARGE_FLEET: usize = 10_000;

/// A service with simulated sidecars and, for cuts, one real Envoy.
struct Side {
    gateway: Gateway,
    fleet: Vec<Simulated>,
    service: Service,
}

impl Side {
    async fn start(service: Service, sidecars: usize, application: SocketAddr) -> Result<Self> {
        Ok(Self {
            gateway: Gateway::sidecar(&service, 0, application).await?,
            fleet: Simulated::fleet(&service, sidecars).await?,
            service,
        })
    }

    async fn cut(&mut self) -> Result<f64> {
        self.gateway.cut(&self.service, OPEN_SESSIONS).await
    }

    async fn check(&self) -> Result<f64> {
        let tenant = fastrand::usize(1..self.fleet.len());
        let ticket = self.service.mint(tenant).await?;
        calm().await;
        let start = Instant::now();
        self.fleet[tenant].link.check(&ticket).await?;
        Ok(millis_since(start))
    }

    /// What an operator asks in an incident. Each reply has the same number of items on either side.
    async fn list(&self) -> Result<f64> {
        let start = Instant::now();
        for path in [
            "sessions?pageSize=50",
            "sessions?pageSize=50&state=all&user=user0@example.test",
            "audit?pageSize=50&user=user0@example.test",
        ] {
            let page: Value = self.service.call(0, path, None).await?.json().await?;
            ensure!(page["nextPageToken"] != "", "{path} gave less than a page");
        }
        Ok(millis_since(start))
    }
}

impl Bench<'_> {
    pub async fn cut_growth(&mut self) -> Result<()> {
        let (service, application) =
            (Service::start(self.host, self.store, 2).await?, application::start(|_| ()).await?);
        let (mut many, mut few) =
            (Gateway::sidecar(&service, 0, application).await?, Gateway::sidecar(&service, 1, application).await?);
        let pair = Pair::take(
            2 * CUTS,
            async || many.cut(&service, 4000).await,
            async || few.cut(&service, OPEN_SESSIONS).await,
        )
        .await?;
        self.report.compare("cutGrowth", "ms", Target::AtMost(3.0), pair);
        Ok(())
    }

    async fn compare_sides(
        &mut self,
        [cut, check]: [&'static str; 2],
        large: &mut Side,
        small: &mut Side,
    ) -> Result<()> {
        let pair = Pair::take(CUTS, async || large.cut().await, async || small.cut().await).await?;
        self.report.compare(cut, "ms", Target::AtMost(1.5), pair);
        let pair = Pair::take(CHECKS, async || large.check().await, async || small.check().await).await?;
        self.report.compare(check, "ms", Target::AtMost(1.5), pair);
        Ok(())
    }

    pub async fn fleet_growth(&mut self) -> Result<()> {
        let application = application::start(|_| ()).await?;
        let mut small =
            Side::start(Service::start(self.host, self.store, SIDECARS).await?, SIDECARS, application).await?;
        let service = Service::start(self.host, self.store, LARGE_FLEET).await?;
        let before = service.memory_bytes()?;
        let mut large = Side::start(service, LARGE_FLEET, application).await?;
        self.compare_sides(["fleetGrowth.cut", "fleetGrowth.check"], &mut large, &mut small).await?;
        drop(small);

        // With its access log streaming, as a real sidecar's is once it has had a session.
        for some in large.fleet.chunks(500) {
            let (sessions, _) = super::checks::admit(&large.service, some, some.len()).await?;
            sessions.iter().try_for_each(|(sidecar, admitted)| some[*sidecar].report(admitted, false))?;
        }
        const IDLE: Duration = Duration::from_secs(10);
        tokio::time::sleep(IDLE / 2).await;
        let cpu = large.service.cpu_seconds()?;
        tokio::time::sleep(IDLE).await;
        self.report.figure(
            "idleFleetServiceCores",
            (large.service.cpu_seconds()? - cpu) / IDLE.as_secs_f64(),
            Target::None,
        );
        self.report.figure(
            "memoryPerSidecarKb",
            (large.service.memory_bytes()? - before) / LARGE_FLEET as f64 / 1e3,
            Target::AtMost(60.0),
        );

        let served: Vec<_> = large.fleet.iter().map(|sidecar| *sidecar.served.borrow()).collect();
        large.service.stop(Signal::SIGKILL).await;
        let start = Instant::now();
        large.service.resume().await?;
        for (sidecar, before) in large.fleet.iter_mut().zip(served) {
            sidecar.served.wait_for(|count| *count > before).await?;
        }
        large.check().await?;
        self.report.figure("fleetRestartSeconds", start.elapsed().as_secs_f64(), Target::None);
        Ok(())
    }

    pub async fn history_growth(&mut self) -> Result<()> {
        let application = application::start(|_| ()).await?;
        let mut service = Service::start(self.host, self.store, SIDECARS).await?;
        service.stop(Signal::SIGTERM).await;
        eprintln!("storing 1,000,000 sessions");
        service.database.add_history(1_000_000, 10_000).await?;
        service.resume().await?;
        let mut large = Side::start(service, SIDECARS, application).await?;
        let mut small =
            Side::start(Service::start(self.host, self.store, SIDECARS).await?, SIDECARS, application).await?;
        self.compare_sides(["historyGrowth.cut", "historyGrowth.check"], &mut large, &mut small).await?;
        let pair = Pair::take(200, async || large.list().await, async || small.list().await).await?;
        self.report.compare("historyGrowth.list", "ms", Target::AtMost(1.5), pair);
        Ok(())
    }
}
