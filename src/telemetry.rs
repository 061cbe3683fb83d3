//! Logs and metrics.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

/// `level` applies to our own messages only. Libraries stay at warnings, because their debug output
/// holds headers, and so tickets.
pub fn start_logging(level: tracing::Level) {
    let filter = Targets::new().with_default(LevelFilter::WARN).with_target("lanekeeper", level);
    let output =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(output).with(filter).init();
}

/// Label values are `'static` so that they can only come from a closed set.
type Counters = Family<[(&'static str, &'static str); 1], Counter>;

pub struct Metrics {
    registry: Registry,
    decisions: Counters,
    unauthenticated: Counters,
}

impl Metrics {
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("lanekeeper");
        let mut counters = |name, help| {
            let family = Counters::default();
            registry.register(name, help, family.clone());
            family
        };
        let decisions = counters("decisions", "Upgrade requests, by reason code or ADMITTED");
        let unauthenticated = counters("unauthenticated", "Calls with no valid credential, by listener");
        Self { registry, decisions, unauthenticated }
    }

    pub fn decision(&self, reason: &'static str) {
        self.decisions.get_or_create(&[("reason", reason)]).inc();
    }

    pub fn unauthenticated(&self, listener: &'static str) {
        self.unauthenticated.get_or_create(&[("listener", listener)]).inc();
    }

    /// In the OpenMetrics text format.
    pub fn render(&self) -> String {
        let mut text = String::new();
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}
