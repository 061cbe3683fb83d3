//! The service's settings: one TOML file, with `LANEKEEPER_<SECTION>_<KEY>` variables over it.

mod broker;
mod console;
mod frames;
mod kill;
mod listen;
mod operators;
mod section;
mod tenants;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub use broker::{BrokerConfig, OidcConfig};
pub use console::ConsoleConfig;
pub use kill::{KillConfig, KubernetesConfig};
pub use listen::{Listen, Port};
pub use section::ConfigError;
use section::{Parsed, Section};
use sqlx::postgres::{PgConnectOptions, PgSslMode};
pub use tenants::describe_tenant;
use tracing::Level;

use crate::domain::decision::Rules;
use crate::domain::operator::Operator;
use crate::domain::secret::{Holders, Secret};
use crate::domain::tenant::Tenant;
use crate::domain::ticket::MAX_TTL;
use crate::domain::time::DAY;
use crate::files;
use crate::store::Location;
use crate::telemetry::TelemetryConfig;

type Result<T> = std::result::Result<T, ConfigError>;

const SECOND: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Config {
    pub listen: Listen,
    pub broker: BrokerConfig,
    pub console: Option<ConsoleConfig>,
    pub kill: KillConfig,
    pub kubernetes: Option<KubernetesConfig>,
    pub store: Location,
    pub retention: Retention,
    pub ticket_ttl: Duration,
    pub rules: Rules,
    /// How long the application has to answer an upgrade.
    pub open_timeout: Duration,
    /// How often sidecars are pinged, and how long they have to answer.
    pub keepalive: Duration,
    /// The longest time over which a shutdown closes tethered sockets.
    pub tether_drain: Duration,
    pub telemetry: TelemetryConfig,
    /// With the strict outage policy, how long sockets outlive the last word from the service.
    pub outage_limit: Option<Duration>,
    pub tenants: Vec<Arc<Tenant>>,
    pub sidecar_credentials: Holders<Arc<Tenant>>,
    pub operators: Holders<Operator>,
}

#[derive(Clone, Copy, Debug)]
pub struct Retention {
    pub sessions: Duration,
    pub audit: Duration,
    /// A number of records.
    pub frames: i64,
}

impl Config {
    /// This process's `LANEKEEPER_*` variables.
    pub fn variables() -> BTreeMap<String, String> {
        let all =
            std::env::vars_os().map(|(name, value)| (name.to_string_lossy().into(), value.to_string_lossy().into()));
        all.filter(|(name, _): &(String, String)| name.starts_with("LANEKEEPER_")).collect()
    }

    pub fn load(path: &Path, variables: BTreeMap<String, String>) -> Result<Self> {
        let text =
            files::read_text(path).map_err(|error| ConfigError::file(path, format!("cannot read it: {error}")))?;
        let mut root = Section::parse(path, &text, variables)?;

        let listen = listen::read(&mut root)?;
        let (broker, console) = broker::read(&mut root, &listen)?;
        let (store, retention) = root.section("store", |section| store(section, listen.encrypted_elsewhere))?;
        let ticket_ttl =
            root.section("tickets", |tickets| tickets.duration("ttl", 60 * SECOND, 2 * SECOND..=MAX_TTL))?;
        let (rules, open_timeout, trusted_hops) = root.section("sessions", |sessions| {
            let rules = Rules {
                allowed_origins: sessions.list("allowed_origins", str::parse)?,
                max_age: sessions.duration("max_age", Duration::from_hours(8), SECOND..=24 * DAY)?,
                max_per_user: sessions.integer("max_per_user", 1000, 1..=50_000)?,
            };
            let open_timeout = sessions.duration("open_timeout", 10 * SECOND, SECOND..=600 * SECOND)?;
            Ok((rules, open_timeout, tenants::trusted_hops(sessions, 0)?))
        })?;
        let keepalive =
            root.section("sidecars", |sidecars| sidecars.duration("keepalive", 10 * SECOND, SECOND..=300 * SECOND))?;
        let tether_drain =
            root.section("tethers", |tethers| tethers.duration("drain", 20 * SECOND, Duration::ZERO..=3600 * SECOND))?;
        let telemetry = telemetry(&mut root)?;
        let outage_limit = root.section("outage", |outage| {
            let strict = outage.optional("policy", |text| either(text, "open", "strict"))?.unwrap_or(false);
            Ok(Some(outage.duration("after", 300 * SECOND, 3 * SECOND..=DAY)?).filter(|_| strict))
        })?;
        let defaults = tenants::TenantDefaults {
            trusted_hops,
            istio_listens: listen.istio.is_some(),
            development: broker.development.plaintext,
            encrypted_elsewhere: listen.encrypted_elsewhere,
        };
        let kill = kill::read(&mut root)?;
        let kubernetes = root.section("kubernetes", |section| kill::kubernetes(section, defaults))?;
        let (tenants, sidecar_credentials) = tenants::read(&mut root, defaults, kubernetes.as_ref())?;
        let operators = operators::read(&mut root, &sidecar_credentials)?;
        root.finish()?;
        Ok(Self {
            listen,
            broker,
            console,
            kill,
            kubernetes,
            store,
            retention,
            ticket_ttl,
            rules,
            open_timeout,
            keepalive,
            tether_drain,
            telemetry,
            outage_limit,
            tenants,
            sidecar_credentials,
            operators,
        })
    }
}

fn location(url: &str, encrypted_elsewhere: bool) -> Parsed<Location> {
    // The value is never repeated: it may hold a password.
    if let Some(path) = url
        .strip_prefix("sqlite://")
        .or(url.strip_prefix("sqlite:"))
        .filter(|path| !path.is_empty() && !path.starts_with(":memory:"))
    {
        return Ok(Location::Sqlite(path.into()));
    }
    // The driver would log a parameter that it does not know, with its value.
    let known = [
        "host",
        "hostaddr",
        "port",
        "dbname",
        "user",
        "password",
        "options",
        "sslmode",
        "sslrootcert",
        "sslcert",
        "sslkey",
    ];
    if url::Url::parse(url).is_ok_and(|url| url.query_pairs().any(|(name, _)| !known.contains(&&*name))) {
        return Err(format!("it has a parameter other than {}", known.join(", ")));
    }
    let options =
        Some(url).filter(|url| url.starts_with("postgres")).and_then(|url| url.parse::<PgConnectOptions>().ok());
    let options = options.ok_or(
        "this is not a store URL; write one like \"sqlite:lanekeeper.db\" or \"postgres://user@host/database\"",
    )?;
    let host = options.get_host();
    let local = options.get_socket().is_some()
        || host == "localhost"
        || host.starts_with('/')
        || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    if !local
        && !encrypted_elsewhere
        && matches!(options.get_ssl_mode(), PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer)
    {
        return Err("the signing key could cross the network in plaintext; add ?sslmode=verify-full".into());
    }
    Ok(Location::Postgres(Secret::new(url)))
}

fn store(section: &mut Section, encrypted_elsewhere: bool) -> Result<(Location, Retention)> {
    let location = match section.optional("url", |url| location(url, encrypted_elsewhere))? {
        Some(Location::Sqlite(path)) => Location::Sqlite(section.path(path)),
        Some(shared) => shared,
        None => Location::Sqlite(section.path("lanekeeper.db")),
    };
    let range = 3600 * SECOND..=3650 * DAY;
    let retention = Retention {
        sessions: section.duration("keep_sessions", 7 * DAY, range.clone())?,
        audit: section.duration("keep_audit", 90 * DAY, range)?,
        frames: section.integer("keep_frames", 1_000_000, 100..=100_000_000)?,
    };
    Ok((location, retention))
}

/// Whether `text` is the second of two choices.
fn either(text: &str, first: &str, second: &str) -> Parsed<bool> {
    let found = [first, second].iter().position(|choice| choice.eq_ignore_ascii_case(text));
    found.map(|position| position == 1).ok_or_else(|| format!("{text:?} is not allowed; use {first:?} or {second:?}"))
}

fn telemetry(root: &mut Section) -> Result<TelemetryConfig> {
    let (otlp_endpoint, sample_percent) = root.section("traces", |traces| {
        let endpoint = |text: &str| {
            let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.ok_or_else(|| format!("{text:?} is not a URL; write one like \"http://127.0.0.1:4317\""))
        };
        Ok((traces.optional("otlp_endpoint", endpoint)?, traces.integer("sample_percent", 100, 0..=100)?))
    })?;
    root.section("log", |log| {
        Ok(TelemetryConfig {
            level: log.optional("level", level)?.unwrap_or(Level::INFO),
            json: log.optional("format", |text| either(text, "text", "json"))?.unwrap_or(false),
            audit_stream: log.flag("audit", false)?,
            otlp_endpoint,
            sample_percent,
        })
    })
}

fn level(text: &str) -> Parsed<Level> {
    text.parse()
        .map_err(|_| format!("{text:?} is not a level; use \"error\", \"warn\", \"info\", \"debug\" or \"trace\""))
}
