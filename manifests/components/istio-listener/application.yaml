# The application stays on loopback, where only the pod's proxy reaches it.
apiVersion: networking.istio.io/v1
kind: Sidecar
metadata:
  name: openclaw
  namespace: tenants
spec:
  workloadSelector:
    labels: {app.kubernetes.io/name: openclaw}
  ingress:
  - port: {number: 8443, name: http-websocket, protocol: HTTP}
    defaultEndpoint: 127.0.0.1:18789
