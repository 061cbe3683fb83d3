apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: lanekeeper
  namespace: lanekeeper
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: lanekeeper}
