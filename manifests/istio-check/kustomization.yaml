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
