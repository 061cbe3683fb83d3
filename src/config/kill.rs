//! `[kill]`, `[openclaw]` and `[kubernetes]`.

use std::path::PathBuf;
use std::time::Duration;

use tokio_rustls::rustls::pki_types::CertificateDer;

use super::section::Section;
use super::tenants::TenantDefaults;
use super::{Result, SECOND};
use crate::domain::lock::PodAction;
use crate::domain::names::label;

#[derive(Clone, Debug)]
pub struct KillConfig {
    pub pod_action: PodAction,
    pub gateway_timeout: Duration,
    pub pod_timeout: Duration,
    /// The service's name at trusted-proxy gateways. It has no `@`, so no user can have it.
    pub identity: String,
    /// For gateways' certificates, beside the system's.
    pub extra_roots: Vec<CertificateDer<'static>>,
}

#[derive(Clone, Debug)]
pub struct KubernetesConfig {
    /// `None` uses the pod's own service account.
    pub kubeconfig: Option<PathBuf>,
    /// Empty for all of them.
    pub namespaces: Vec<String>,
    pub services: bool,
    pub opencrane: bool,
    /// Of the tokens with which pods enrol.
    pub audience: String,
    pub tenant_defaults: TenantDefaults,
}

pub fn read(root: &mut Section) -> Result<KillConfig> {
    let (identity, extra_roots) = root.section("openclaw", |section| {
        Ok((section.optional("identity", label)?.unwrap_or("lanekeeper".into()), section.certificates("ca_file")?))
    })?;
    root.section("kill", |section| {
        Ok(KillConfig {
            pod_action: section.optional("pod", str::parse)?.unwrap_or_default(),
            gateway_timeout: section.duration("gateway_timeout", 10 * SECOND, SECOND..=120 * SECOND)?,
            pod_timeout: section.duration("pod_timeout", 20 * SECOND, SECOND..=120 * SECOND)?,
            identity,
            extra_roots,
        })
    })
}

pub fn kubernetes(section: &mut Section, tenant_defaults: TenantDefaults) -> Result<Option<KubernetesConfig>> {
    if section.is_absent() {
        return Ok(None);
    }
    let sources = section.list("tenants_from", |text| match text.to_ascii_lowercase() {
        source if ["services", "opencrane"].contains(&source.as_str()) => Ok(source),
        _ => Err(format!("{text:?} is not a source of tenants; use \"services\" or \"opencrane\"")),
    })?;
    let mut namespaces =
        section.list("namespaces", |text| if text == "*" { Ok(text.to_owned()) } else { label(text) })?;
    if namespaces.is_empty() {
        return Err(section.missing("namespaces", "list the tenants' namespaces, or \"*\" for all"));
    }
    namespaces.sort();
    namespaces.dedup();
    Ok(Some(KubernetesConfig {
        kubeconfig: section.file("kubeconfig")?,
        namespaces: if namespaces[0] == "*" { Vec::new() } else { namespaces },
        services: sources.iter().any(|source| source == "services"),
        opencrane: sources.iter().any(|source| source == "opencrane"),
        audience: section.optional("audience", label)?.unwrap_or("lanekeeper".into()),
        tenant_defaults,
    }))
}
