//! `[[tenants]]`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue};
use toml::Value;
use url::Url;

use super::Result;
use super::section::{Parsed, Section, text};
use crate::domain::address::check_transport;
use crate::domain::forward::is_reserved;
use crate::domain::secret::{Holders, Secret};
use crate::domain::tenant::Tenant;

type Credentials = Holders<Arc<Tenant>>;

const MAX_HEADERS: usize = 32;
const MAX_HEALTH_PATHS: usize = 32;

pub fn trusted_hops(section: &mut Section, default: usize) -> Result<usize> {
    Ok(section.integer("trusted_hops", default as i64, 0..=16)? as usize)
}

pub fn read(root: &mut Section, default_hops: usize, allow_plaintext: bool) -> Result<(Vec<Arc<Tenant>>, Credentials)> {
    let (mut tenants, mut credentials) = (Vec::new(), Holders::new());
    let (mut names, mut owners) = (HashSet::new(), HashMap::new());
    root.each("tenants", |section| {
        let tenant = Arc::new(Tenant {
            name: section.required("name", str::parse)?,
            email: section.required("email", str::parse)?,
            gateway_url: section.required("gateway_url", |text| gateway_url(text, allow_plaintext))?,
            upstream_path: section.optional("upstream_path", upstream_path)?,
            headers: section.value("headers", headers)?.unwrap_or_default(),
            health_paths: section.list("health_paths", health_path)?,
            trusted_hops: trusted_hops(section, default_hops)?,
        });
        if tenant.health_paths.len() > MAX_HEALTH_PATHS {
            return Err(section.error("health_paths", format!("list at most {MAX_HEALTH_PATHS}")));
        }
        if !names.insert(tenant.name.clone()) {
            return Err(
                section.error("name", format!("there is already a tenant {}; give each its own name", tenant.name))
            );
        }
        if let Some(other) = owners.insert(tenant.email.clone(), tenant.name.clone()) {
            return Err(
                section.error("email", format!("tenant {other} has this address too; a user can have only one tenant"))
            );
        }
        for credential in section.tokens("credential")? {
            if let Some(other) =
                credentials.insert(&credential, tenant.clone()).filter(|other| other.name != tenant.name)
            {
                return Err(
                    section.error("credential", format!("tenant {} has the same one; give each its own", other.name))
                );
            }
        }
        tenants.push(tenant);
        Ok(())
    })?;
    Ok((tenants, credentials))
}

fn gateway_url(text: &str, allow_plaintext: bool) -> Parsed<Url> {
    let usable =
        |url: &Url| matches!(url.scheme(), "ws" | "wss") && url.username().is_empty() && url.fragment().is_none();
    let url = Url::parse(text).ok().filter(usable);
    let url =
        url.ok_or_else(|| format!("{text:?} is not a WebSocket URL; write one like \"wss://alice.example.com/\""))?;
    check_transport(&url, allow_plaintext).map(|()| url)
}

fn upstream_path(text: &str) -> Parsed<String> {
    if text.starts_with('/')
        && text.len() <= 2048
        && text.parse::<PathAndQuery>().is_ok_and(|path| path.as_str() == text)
    {
        return Ok(text.to_owned());
    }
    Err(format!("{text:?} is not a path; start it with \"/\" and percent-encode spaces"))
}

fn health_path(text: &str) -> Parsed<String> {
    if text.contains(['?', '*']) {
        return Err(format!(
            "{text:?} is not a plain path; write each in full, like \"/healthz\", with no query or wildcard"
        ));
    }
    upstream_path(text)
}

fn headers(value: Value) -> Parsed<Vec<(String, Secret)>> {
    let Value::Table(table) = value else {
        return Err("a table is expected; write one like { x-team = \"blue\" }".into());
    };
    if table.len() > MAX_HEADERS {
        return Err(format!("set at most {MAX_HEADERS}"));
    }
    let header = |(name, value): (String, Value)| {
        let parsed: HeaderName = name
            .trim()
            .parse()
            .map_err(|_| format!("{name:?} is not a header name; use letters, digits and hyphens"))?;
        if is_reserved(parsed.as_str()) {
            return Err(format!("{parsed} is set by Lanekeeper or the handshake; remove it"));
        }
        let value = text(value)?;
        if value.len() > 8192 || HeaderValue::from_str(&value).is_err() {
            return Err(format!("the value of {parsed} must be one line of at most 8192 bytes"));
        }
        Ok((parsed.to_string(), Secret::new(value)))
    };
    table.into_iter().map(header).collect()
}
