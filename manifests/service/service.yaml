apiVersion: v1
kind: Service
metadata:
  name: lanekeeper
spec:
  selector: {app.kubernetes.io/name: lanekeeper}
  ports:
  - {name: broker, port: 8470, targetPort: broker, appProtocol: https}
  - {name: operator, port: 8471, targetPort: operator, appProtocol: https}
  - {name: sidecars, port: 8472, targetPort: sidecars, appProtocol: https}
  - {name: health, port: 8473, targetPort: health, appProtocol: http}
