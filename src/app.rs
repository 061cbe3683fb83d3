//! Wires the service together from its settings.

use std::sync::Arc;

use anyhow::Context;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::broker::{self, Minter};
use crate::config::Config;
use crate::domain::tenant::Tenants;
use crate::domain::ticket::SigningKey;
use crate::domain::time::Time;
use crate::mesh::{self, Mesh};
use crate::operator::{self, Api};
use crate::store::Store;
use crate::telemetry::Metrics;
use crate::{health, listener, upkeep};

/// Serves until `shutdown`. No port is opened before the state is loaded.
pub async fn run(config: Config, shutdown: CancellationToken) -> anyhow::Result<()> {
    let Some(store) = shutdown.run_until_cancelled(Store::open(&config.store, Time::now())).await else {
        return Ok(());
    };
    let store = store.with_context(|| format!("cannot open the store {}", config.store))?;
    let keys = store.signing_keys(SigningKey::generate()?, Time::now()).await?;
    let keys: Arc<[SigningKey]> = keys.iter().map(SigningKey::load).collect::<Result<_, _>>()?;
    let metrics = Arc::new(Metrics::new());

    let minter = Arc::new(Minter {
        store: store.clone(),
        keys: keys.clone(),
        tenants: Tenants::new(config.tenants),
        ttl: config.ticket_ttl,
    });
    let api =
        Api { store: store.clone(), minter: minter.clone(), operators: config.operators, metrics: metrics.clone() };
    let mesh = Mesh {
        store: store.clone(),
        keys,
        credentials: config.sidecar_credentials,
        rules: config.rules,
        open_timeout: config.open_timeout,
        keepalive: config.keepalive,
        metrics: metrics.clone(),
        shutdown: shutdown.clone(),
    };

    let mut tasks = JoinSet::new();
    for (name, address, router) in [
        ("broker", config.listen.broker, broker::router(minter)),
        ("operator", config.listen.operator, operator::router(api).await?),
        ("sidecars", config.listen.sidecars, mesh::router(mesh)),
        ("health", config.listen.health, health::router(metrics)),
    ] {
        let socket = listener::bind(address)
            .with_context(|| format!("cannot listen on {address}; stop what is using it, or change listen.{name}"))?;
        tracing::info!(listener = name, address = %socket.local_addr()?, "listening");
        tasks.spawn(listener::serve(socket, router, config.keepalive, shutdown.clone()));
    }

    shutdown.run_until_cancelled(upkeep::run(store.clone(), config.retention)).await;
    tasks.join_all().await;
    store.close().await;
    tracing::info!("stopped; open sockets live on in their sidecars");
    Ok(())
}
