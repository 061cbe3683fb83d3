//! Tenants: one user's pod, and how requests reach the application in it.

use std::collections::HashMap;
use std::sync::Arc;

use url::Url;

use super::names::{Email, TenantName};
use super::secret::Secret;

#[derive(Clone, Debug)]
pub struct Tenant {
    pub name: TenantName,
    pub email: Email,
    pub gateway_url: Url,
    /// Replaces the client's path and query. `None` passes them on.
    pub upstream_path: Option<String>,
    /// Set on every upgrade, over any spelling from the client. Values may be credentials.
    pub headers: Vec<(String, Secret)>,
    /// Forwarded by the sidecar with no ticket and no call to the service.
    pub health_paths: Vec<String>,
    /// How many proxies in front of the sidecar append to `x-forwarded-for`.
    pub trusted_hops: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unresolved {
    #[error("no tenant has this email address")]
    NoTenant,
    #[error("more than one tenant has this email address")]
    Ambiguous,
}

#[derive(Debug, Default)]
pub struct Tenants {
    by_email: HashMap<Email, Vec<Arc<Tenant>>>,
}

impl Tenants {
    pub fn new(tenants: impl IntoIterator<Item = Arc<Tenant>>) -> Self {
        let mut by_email: HashMap<_, Vec<_>> = HashMap::new();
        for tenant in tenants {
            by_email.entry(tenant.email.clone()).or_default().push(tenant);
        }
        Self { by_email }
    }

    pub fn users(&self) -> std::collections::BTreeSet<Email> {
        self.by_email.keys().cloned().collect()
    }

    /// Exactly one or none: a guess could open someone else's pod.
    pub fn resolve(&self, email: &Email) -> Result<Arc<Tenant>, Unresolved> {
        match self.by_email.get(email).map(Vec::as_slice) {
            Some([tenant]) => Ok(tenant.clone()),
            Some([_, _, ..]) => Err(Unresolved::Ambiguous),
            _ => Err(Unresolved::NoTenant),
        }
    }
}
