//! Kubernetes: where tenants come from, who a sidecar is, and what a kill does to a pod.

mod enrolment;
mod events;
mod pods;
mod quarantine;
mod rights;
mod scale;
mod tenants;

use std::time::Duration;

use anyhow::Context;
pub use enrolment::Enrolments;
use kube::api::{Api, ApiResource, DynamicObject, GroupVersionKind};
use kube::config::{KubeConfigOptions, Kubeconfig};
pub use rights::Right;

use crate::config::KubernetesConfig;
use crate::directory::Directory;

/// What went wrong, in words for an operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ClusterError(String);

type Result<T> = std::result::Result<T, ClusterError>;

#[derive(Clone)]
pub struct Cluster {
    client: kube::Client,
    config: KubernetesConfig,
    directory: Directory,
}

impl Cluster {
    /// Makes no call, so the service starts while the API server is down.
    pub async fn new(config: KubernetesConfig, directory: Directory) -> anyhow::Result<Self> {
        let mut connection = match &config.kubeconfig {
            Some(path) => {
                let file = Kubeconfig::read_from(path)
                    .with_context(|| format!("cannot read kubernetes.kubeconfig {}", path.display()))?;
                kube::Config::from_custom_kubeconfig(file, &KubeConfigOptions::default()).await?
            }
            // Never the user's own kubeconfig by accident: this service deletes pods.
            None => kube::Config::incluster()
                .context("this is not a pod with a service account; set kubernetes.kubeconfig")?,
        };
        connection.connect_timeout = Some(Duration::from_secs(5));
        Ok(Self { client: connection.try_into()?, config, directory })
    }

    /// Each watched namespace, or a single `None` for all of them.
    fn scopes(&self) -> Vec<Option<&str>> {
        let named: Vec<_> = self.config.namespaces.iter().map(|namespace| Some(namespace.as_str())).collect();
        if named.is_empty() { vec![None] } else { named }
    }

    fn api<K>(&self, namespace: Option<&str>) -> Api<K>
    where
        K: kube::Resource<Scope = k8s_openapi::NamespaceResourceScope, DynamicType = ()>,
    {
        namespace
            .map_or_else(|| Api::all(self.client.clone()), |namespace| Api::namespaced(self.client.clone(), namespace))
    }

    fn dynamic(&self, namespace: Option<&str>, resource: &ApiResource) -> Api<DynamicObject> {
        match namespace {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, resource),
            None => Api::all_with(self.client.clone(), resource),
        }
    }
}

fn opencrane_tenants() -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk("opencrane.io", "v1alpha1", "Tenant"))
}

trait Explain<T> {
    /// `what` is a verb and a resource, as RBAC names them.
    fn doing(self, what: &str, namespace: &str) -> Result<T>;
    /// Like [`Self::doing`], but an object that has gone or been replaced is no error.
    fn unless_gone(self, what: &str, namespace: &str) -> Result<Option<T>>;
}

impl<T> Explain<T> for kube::Result<T> {
    fn doing(self, what: &str, namespace: &str) -> Result<T> {
        self.map_err(|error| {
            ClusterError(match error {
                kube::Error::Api(status) if status.code == 403 => {
                    format!(
                        "the service may not {what} in namespace {namespace}; grant it that right ({})",
                        status.message
                    )
                }
                kube::Error::Api(status) => format!("cannot {what} in namespace {namespace}: {}", status.message),
                other => format!("cannot reach the API server: {}", anyhow::Error::from(other).root_cause()),
            })
        })
    }

    fn unless_gone(self, what: &str, namespace: &str) -> Result<Option<T>> {
        // A UID that does not match is 409 as a precondition, and 422 in a patch.
        let replaced = |status: &kube::core::Status| {
            matches!(status.code, 409 | 422) && status.message.to_lowercase().contains("uid")
        };
        match self {
            Err(kube::Error::Api(status)) if status.code == 404 || replaced(&status) => Ok(None),
            other => other.doing(what, namespace).map(Some),
        }
    }
}
