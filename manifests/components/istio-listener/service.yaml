apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: lanekeeper
  namespace: lanekeeper
spec:
  template:
    metadata:
      labels:
        sidecar.istio.io/inject: "true"
      annotations:
        # The other listeners keep their own TLS, and see their callers' addresses.
        traffic.sidecar.istio.io/includeInboundPorts: "8474"
        # Longer than tethers.drain, so that the proxy does not close all tethers at once.
        proxy.istio.io/config: '{"terminationDrainDuration": "30s"}'
    spec:
      terminationGracePeriodSeconds: 40
      containers:
      - name: lanekeeper
        env:
        # On loopback, so that nothing reaches it if the proxy is missing.
        - {name: LANEKEEPER_LISTEN_ISTIO, value: "127.0.0.1:8474"}
