# For istio-tether and istio-check. Add it to your installation, as with `istioctl install -f`; the
# Helm chart takes the same meshConfig.
apiVersion: install.istio.io/v1alpha1
kind: IstioOperator
spec:
  meshConfig:
    extensionProviders:
    - name: lanekeeper
      envoyExtAuthzGrpc:
        service: lanekeeper.lanekeeper.svc.cluster.local
        port: 8474
        # The defaults are 600 s, and 403, which clients take for final.
        timeout: 10s
        statusOnError: "503"
