//! `[broker]`, `[oidc]`, `[limits]` and `[development]`.

use std::num::NonZeroU32;
use std::time::Duration;

use tokio_rustls::rustls::pki_types::CertificateDer;
use url::Url;

use super::console::ConsoleConfig;
use super::listen::Listen;
use super::section::{Parsed, Section, word};
use super::{Result, SECOND, tenants};
use crate::domain::address::{check_transport, is_loopback};
use crate::domain::login;
use crate::domain::secret::Secret;

#[derive(Clone, Debug)]
pub struct BrokerConfig {
    /// Where browsers reach the broker. Without it nobody signs in.
    pub url: Option<Url>,
    pub trusted_hops: usize,
    pub login_max_age: Duration,
    pub oidc: Option<OidcConfig>,
    pub limits: Limits,
    pub development: Development,
}

#[derive(Clone, Debug)]
pub struct OidcConfig {
    pub issuer: Url,
    pub client_id: String,
    /// `None` for a public client, which PKCE alone protects.
    pub client_secret: Option<Secret>,
    pub scopes: Vec<String>,
    /// Bearer tokens are taken only when this is set.
    pub audience: Option<String>,
    pub allow_missing_email_verified: bool,
    pub extra_roots: Vec<CertificateDer<'static>>,
    pub timeout: Duration,
    pub key_cooldown: Duration,
    pub allow_plaintext: bool,
}

/// Requests a minute, which may also come all at once.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub mint_per_user: NonZeroU32,
    pub mint_per_address: NonZeroU32,
    pub sign_in_per_user: NonZeroU32,
    pub sign_in_per_address: NonZeroU32,
}

#[derive(Clone, Copy, Debug)]
pub struct Development {
    /// Allows `http://` and `ws://`, to loopback addresses only.
    pub plaintext: bool,
    /// The demo page, on which anyone signs in as any tenant.
    pub demo: bool,
}

pub fn read(root: &mut Section, listen: &Listen) -> Result<(BrokerConfig, Option<ConsoleConfig>)> {
    let development = root.section("development", |section| {
        let mut flag = |key| match section.flag(key, false)? {
            true if !listen.broker.address.ip().is_loopback() || listen.encrypted_elsewhere => Err(section
                .error(key, "this needs listen.broker on loopback, with no mesh or ingress in front; turn it off")),
            on => Ok(on),
        };
        Ok(Development { plaintext: flag("plaintext")?, demo: flag("demo")? })
    })?;
    let oidc = root.section("oidc", |section| oidc(section, development))?;
    let console = root.section("console", |section| super::console::read(section, oidc.as_ref(), development))?;
    let limits = root.section("limits", |section| {
        let mut rate = |key, default| {
            Ok(NonZeroU32::new(section.integer(key, default, 1..=1_000_000_000)? as u32).unwrap_or(NonZeroU32::MIN))
        };
        Ok(Limits {
            mint_per_user: rate("mint_per_user", 300)?,
            mint_per_address: rate("mint_per_address", 6000)?,
            sign_in_per_user: rate("sign_in_per_user", 60)?,
            sign_in_per_address: rate("sign_in_per_address", 1200)?,
        })
    })?;
    let broker = root.section("broker", |section| {
        let url = section.optional("url", |text| match web_url(text, development)? {
            url if url.path() != "/" => {
                Err(format!("{url} has a path; the broker needs a host name or port of its own"))
            }
            url if development.demo && !is_loopback(&url) => {
                Err("development.demo needs a loopback address here".into())
            }
            url => Ok(url),
        })?;
        if url.is_none() && ((oidc.is_some() && console.is_none()) || development.demo || listen.redirect.is_some()) {
            return Err(
                section.missing("url", "sign-in and redirects need it; set it to where browsers reach the broker")
            );
        }
        Ok(BrokerConfig {
            url,
            trusted_hops: tenants::trusted_hops(section, 0)?,
            login_max_age: section.duration("login_max_age", Duration::from_hours(12), SECOND..=login::MAX_AGE)?,
            oidc,
            limits,
            development,
        })
    })?;
    Ok((broker, console))
}

pub(super) fn web_url(text: &str, development: Development) -> Parsed<Url> {
    let plain =
        |url: &Url| matches!(url.scheme(), "http" | "https") && url.query().is_none() && url.username().is_empty();
    let url = Url::parse(text)
        .ok()
        .filter(plain)
        .ok_or_else(|| format!("{text:?} is not a URL; write one like \"https://login.example.com\""))?;
    check_transport(&url, development.plaintext).map(|()| url)
}

fn oidc(section: &mut Section, development: Development) -> Result<Option<OidcConfig>> {
    if section.is_absent() {
        return Ok(None);
    }
    let issuer = section
        .required("issuer", |text| web_url(text.trim_end_matches("/.well-known/openid-configuration"), development))?;
    Ok(Some(OidcConfig {
        issuer,
        allow_plaintext: development.plaintext,
        client_id: section.required("client_id", word)?,
        client_secret: section.secret("client_secret")?,
        scopes: section.list("extra_scopes", word)?,
        audience: section.optional("audience", word)?,
        allow_missing_email_verified: section.flag("allow_missing_email_verified", false)?,
        extra_roots: section.certificates("ca_file")?,
        timeout: section.duration("timeout", 5 * SECOND, SECOND..=60 * SECOND)?,
        key_cooldown: section.duration("key_cooldown", 10 * SECOND, SECOND..=600 * SECOND)?,
    }))
}
