apiVersion: v1
kind: Namespace
metadata:
  name: tenants
  labels:
    lanekeeper/tenants: "true"
    pod-security.kubernetes.io/enforce: restricted
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: lanekeeper
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lanekeeper-tenants}
subjects:
- {kind: ServiceAccount, name: lanekeeper, namespace: lanekeeper}
