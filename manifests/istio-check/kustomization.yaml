# Check alone, at the gateway. Single-use tickets, the maximum age and the kill work; a cut does not.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- ../example
- check.yaml
components:
- ../components/istio
- ../components/istio-listener
patches:
- patch: |
    apiVersion: v1
    kind: Service
    metadata:
      name: openclaw-alice
      namespace: tenants
      annotations:
        lanekeeper/istio: check
# Only the gateway asks, so the tenants' pods are kept away from the listener.
- target: {kind: AuthorizationPolicy, name: lanekeeper}
  patch: |
    - {op: replace, path: /spec/rules/0/from/0/source/notNamespaces, value: [tenant-gateway]}
