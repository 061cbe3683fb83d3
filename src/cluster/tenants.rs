//! Watching annotated Services and OpenCrane `Tenant`s into the directory.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::join_all;
use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;
use kube::api::{ApiResource, DynamicObject};
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Event, watcher};

use super::{Cluster, opencrane_tenants};
use crate::config::describe_tenant;
use crate::domain::tenant::{Pods, Source, SourceKind, Tenant};

const ANNOTATION_PREFIX: &str = "lanekeeper/";

impl Cluster {
    /// The directory counts as not loaded from this call on, until every watch has its first list.
    pub fn watch_tenants(&self) -> impl Future<Output = ()> + use<> {
        let kinds = [(SourceKind::Service, self.config.services), (SourceKind::OpenCrane, self.config.opencrane)];
        let kinds = kinds.into_iter().filter_map(|(kind, watched)| watched.then_some(kind));
        let watches: Vec<_> = kinds
            .flat_map(|kind| self.scopes().into_iter().map(move |scope| (kind, scope.map(str::to_owned))))
            .map(|(kind, scope)| self.clone().watch(kind, scope))
            .collect();
        self.directory.write().sources_loading += watches.len();
        async { drop(join_all(watches).await) }
    }

    async fn watch(self, kind: SourceKind, scope: Option<String>) {
        let resource = match kind {
            SourceKind::Service => ApiResource::erase::<Service>(&()),
            SourceKind::OpenCrane => opencrane_tenants(),
        };
        let mut events = std::pin::pin!(
            watcher(self.dynamic(scope.as_deref(), &resource), watcher::Config::default()).default_backoff()
        );
        // By UID. A new list gathers aside, so that no tenant is missing while it comes in.
        let (mut known, mut listed, mut loaded) = (HashMap::<_, Arc<Tenant>>::new(), HashMap::new(), false);
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => listed.clear(),
                Ok(Event::InitApply(object)) => {
                    listed.extend(self.tenant(kind, &object).map(|tenant| (object.uid(), tenant)))
                }
                Ok(Event::InitDone) => {
                    let mut tenants = self.directory.write();
                    std::mem::replace(&mut known, std::mem::take(&mut listed))
                        .values()
                        .for_each(|old| tenants.remove(old));
                    known.values().for_each(|new| tenants.insert(new));
                    tenants.sources_loading -= usize::from(!std::mem::replace(&mut loaded, true));
                }
                Ok(ref event @ (Event::Apply(ref object) | Event::Delete(ref object))) => {
                    let new = if matches!(event, Event::Apply(_)) { self.tenant(kind, object) } else { None };
                    let mut tenants = self.directory.write();
                    known.remove(&object.uid()).inspect(|old| tenants.remove(old));
                    known.extend(new.inspect(|new| tenants.insert(new)).map(|new| (object.uid(), new)));
                }
                Err(error) => {
                    tracing::warn!(%error, resource = resource.plural, "a watch failed and will be tried again")
                }
            }
        }
    }

    fn tenant(&self, kind: SourceKind, object: &DynamicObject) -> Option<Arc<Tenant>> {
        let source = Source { kind, namespace: object.namespace()?, name: object.name_any(), uid: object.uid()? };
        let annotated = object
            .annotations()
            .iter()
            .filter_map(|(key, value)| Some((key.strip_prefix(ANNOTATION_PREFIX)?, value.clone())));
        let mut keys: BTreeMap<_, _> = annotated.map(|(key, value)| (key.replace('-', "_"), value)).collect();
        let (spec, status) = (&object.data["spec"], &object.data["status"]);
        let pods = match kind {
            SourceKind::Service if keys.is_empty() => return None,
            SourceKind::Service => Pods {
                namespace: source.namespace.clone(),
                labels: serde_json::from_value(spec["selector"].clone()).unwrap_or_default(),
            },
            SourceKind::OpenCrane => {
                keys.insert("email".into(), spec["email"].as_str()?.into());
                // With no address yet it still counts, as its owner's tenant whose pod is not ready.
                let host = status["ingressHost"].as_str().unwrap_or("not-ready.invalid");
                keys.entry("gateway_url".into()).or_insert(format!("wss://{host}/gateway"));
                keys.entry("openclaw".into()).or_insert("trusted-proxy".into());
                let namespace = spec["clusterTenantRef"]
                    .as_str()
                    .map_or(source.namespace.clone(), |silo| format!("opencrane-{silo}"));
                Pods { namespace, labels: [("opencrane.io/tenant".into(), source.name.clone())].into() }
            }
        };
        keys.entry("name".into()).or_insert(source.name.clone());
        match describe_tenant(&format!("{}/{}", source.namespace, source.name), keys, &self.config.tenant_defaults) {
            Ok(tenant) => Some(Arc::new(Tenant {
                pods: Some(pods).filter(|pods| !pods.labels.is_empty()),
                source: Some(source),
                ..tenant
            })),
            Err(error) => {
                tracing::warn!(problem = ?error.to_string(), "an object does not describe a usable tenant, and is ignored");
                None
            }
        }
    }
}
