# The alert rules and the dashboard as ConfigMaps. The label is the one that Grafana's sidecar looks for.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: lanekeeper
generatorOptions:
  disableNameSuffixHash: true
configMapGenerator:
- name: lanekeeper-alerts
  files: [alerts.yaml]
- name: lanekeeper-dashboard
  files: [dashboard.json]
  options:
    labels: {grafana_dashboard: "1"}
