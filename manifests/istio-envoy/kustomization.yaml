# Our own Envoy behind istio-proxy or ztunnel. Everything works, and Istio needs no extension.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- ../example
components:
- ../components/istio
patches:
- target: {kind: Deployment|StatefulSet, labelSelector: lanekeeper/sidecar=true}
  patch: |
    apiVersion: apps/v1
    kind: Deployment
    metadata:
      name: any
    spec:
      template:
        metadata:
          annotations:
            # Our Envoy has its own TLS to the service. Around istio-proxy, a cut does not depend on
            # that proxy's drains, and enrolment does not depend on its having started.
            traffic.sidecar.istio.io/excludeOutboundPorts: "8472"
