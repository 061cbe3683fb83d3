# One user's OpenClaw gateway. For another user, copy this folder and replace "alice".
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tenants
resources:
- workload.yaml
- service.yaml
components:
- ../components/sidecar
configMapGenerator:
- name: openclaw-alice
  files: [openclaw.json]
