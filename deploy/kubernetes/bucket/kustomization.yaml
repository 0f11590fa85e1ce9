# The replicas, with a download cache that they share in a bucket. Name the bucket in deployment.yaml, and
# see ../README.md for its credentials.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: wme-proxy
resources:
  - ../replicas
  - account.yaml
  - network.yaml
patches:
  - path: deployment.yaml
