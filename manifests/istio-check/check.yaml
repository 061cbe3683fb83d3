# It covers every request, so that a new host is never open. That is why the gateway serves tenants only.
# For a waypoint, put it in the waypoint's namespace, with targetRefs in place of the selector.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: lanekeeper-check
  namespace: tenant-gateway
spec:
  selector:
    matchLabels: {istio: tenant-gateway}
  action: CUSTOM
  provider: {name: lanekeeper}
  rules: [{}]
