# manifests/example with three replicas on PostgreSQL. It needs one more Secret, lanekeeper-store,
# whose key "url" is the postgres:// URL.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- ../example
- disruption-budget.yaml
patches:
- path: statefulset.yaml
