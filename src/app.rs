//! Wires the service together from its settings.

use std::sync::Arc;

use anyhow::Context;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::broker::{self, Broker, Minter};
use crate::config::{Config, Port};
use crate::domain::tenant::Tenants;
use crate::domain::time::Time;
use crate::keyring::Keyring;
use crate::listener::Site;
use crate::mesh::{self, Mesh};
use crate::operator::{self, Api};
use crate::store::Store;
use crate::telemetry::Metrics;
use crate::{health, listener, tls, upkeep};

/// Serves until `shutdown`. No port is opened before the state is loaded.
pub async fn run(config: Config, shutdown: CancellationToken) -> anyhow::Result<()> {
    let Some(store) = shutdown.run_until_cancelled(Store::open(&config.store, Time::now())).await else {
        return Ok(());
    };
    let store = store.with_context(|| format!("cannot open the store {}", config.store))?;
    let keyring = Arc::new(Keyring::load(store.clone()).await?);
    let metrics = Arc::new(Metrics::new());

    let minter = Arc::new(Minter {
        store: store.clone(),
        keyring: keyring.clone(),
        tenants: Tenants::new(config.tenants),
        ttl: config.ticket_ttl,
    });
    let api =
        Api { store: store.clone(), minter: minter.clone(), operators: config.operators, metrics: metrics.clone() };
    let signs_in = config.broker.url.is_some();
    let redirect = config.listen.redirect.clone().zip(config.broker.url.clone().map(broker::redirect_router));
    let broker = Broker::new(config.broker, &config.listen, &config.rules.allowed_origins, minter, metrics.clone())?;
    let mesh = Mesh {
        store: store.clone(),
        keyring,
        credentials: config.sidecar_credentials,
        rules: config.rules,
        open_timeout: config.open_timeout,
        keepalive: config.keepalive,
        metrics: metrics.clone(),
        shutdown: shutdown.clone(),
    };

    let mut tasks = JoinSet::new();
    let sites = [
        (config.listen.broker, broker.router()),
        (config.listen.operator, operator::router(api).await?),
        (config.listen.sidecars, mesh::router(mesh)),
    ];
    for (Port { name, address, tls }, router) in
        sites.into_iter().chain(redirect).chain([(config.listen.health, health::router(metrics))])
    {
        let site = Site {
            router,
            tls: tls.map(tls::acceptor).transpose()?,
            redirects_plaintext: name == "broker" && signs_in,
            max_streams: if name == "sidecars" { 4096 } else { 128 },
        };
        let socket = listener::bind(address)
            .with_context(|| format!("cannot listen on {address}; stop what is using it, or change listen.{name}"))?;
        tracing::info!(listener = name, address = %socket.local_addr()?, "listening");
        tasks.spawn(listener::serve(socket, site, config.keepalive, shutdown.clone()));
    }

    shutdown.run_until_cancelled(upkeep::run(store.clone(), config.retention)).await;
    tasks.join_all().await;
    store.close().await;
    tracing::info!("stopped; open sockets live on in their sidecars");
    Ok(())
}
