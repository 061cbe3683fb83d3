# Adds the sidecar to each Deployment and StatefulSet labelled lanekeeper/sidecar=true.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
- path: sidecar.yaml
  target: {kind: Deployment|StatefulSet, labelSelector: lanekeeper/sidecar=true}
