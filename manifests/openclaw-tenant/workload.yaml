apiVersion: v1
kind: ServiceAccount
metadata:
  name: openclaw-alice
# The agent runs the user's code, and has no business with the API server.
automountServiceAccountToken: false
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: openclaw-alice
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: openclaw-alice
  labels:
    lanekeeper/sidecar: "true"
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: openclaw, app.kubernetes.io/instance: alice}
  template:
    metadata:
      labels: {app.kubernetes.io/name: openclaw, app.kubernetes.io/instance: alice}
    spec:
      serviceAccountName: openclaw-alice
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
      - name: openclaw
        image: openclaw/openclaw:2026.9.6
        args: [node, openclaw.mjs, gateway, run]
        env:
        - {name: OPENCLAW_CONFIG_PATH, value: /etc/openclaw/openclaw.json}
        - {name: OPENCLAW_STATE_DIR, value: /home/node/state}
        - {name: HOME, value: /home/node}
        # Otherwise a failed start looks for a coding agent on PATH and launches it.
        - {name: OPENCLAW_SUPERVISOR_MODE, value: external}
        - {name: OPENCLAW_NO_RESPAWN, value: "1"}
        - {name: OPENCLAW_NO_AUTO_UPDATE, value: "1"}
        - {name: OPENCLAW_DISABLE_BONJOUR, value: "1"}
        # The gateway listens on loopback only, so this goes through the sidecar. There is no liveness
        # probe that way: a sidecar that has yet to reach the service would restart the gateway.
        readinessProbe:
          httpGet: {path: /readyz, port: 8443}
          periodSeconds: 3
          timeoutSeconds: 5
        resources:
          requests: {cpu: 250m, memory: 1Gi}
          limits: {memory: 3Gi}
        securityContext:
          runAsUser: 1000
          runAsGroup: 1000
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
        volumeMounts:
        - {name: home, mountPath: /home/node}
        - {name: config, mountPath: /etc/openclaw, readOnly: true}
        - {name: tmp, mountPath: /tmp}
      volumes:
      - {name: home, persistentVolumeClaim: {claimName: openclaw-alice}}
      - {name: config, configMap: {name: openclaw-alice}}
      - {name: tmp, emptyDir: {}}
