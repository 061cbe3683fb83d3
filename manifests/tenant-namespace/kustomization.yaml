# A namespace for tenants. It needs one ConfigMap that is not here: lanekeeper-ca.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tenants
resources:
- namespace.yaml
- network-policies.yaml
