apiVersion: v1
kind: Namespace
metadata:
  name: lanekeeper
  labels:
    pod-security.kubernetes.io/enforce: restricted
