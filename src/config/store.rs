//! `[store]`.

use std::net::IpAddr;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::section::{Parsed, Section};
use super::{Result, SECOND};
use crate::domain::secret::Secret;
use crate::domain::time::DAY;
use crate::store::Location;

#[derive(Clone, Copy, Debug)]
pub struct Retention {
    pub sessions: Duration,
    pub audit: Duration,
    /// A number of records.
    pub frames: i64,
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

pub fn read(section: &mut Section, encrypted_elsewhere: bool) -> Result<(Location, Retention)> {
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
