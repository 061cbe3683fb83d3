# The rights for `kubernetes.tenants_from = ["opencrane"]`. Only `kill --pod scale` uses get and patch.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
- target: {kind: ClusterRole, name: lanekeeper-tenants}
  patch: |
    - {op: add, path: /rules/-, value: {apiGroups: [opencrane.io], resources: [tenants], verbs: [list, watch, get, patch]}}
