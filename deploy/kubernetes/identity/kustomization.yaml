# Lets pods use their service-account tokens in place of keys. Turn it on in ../base/kustomization.yaml,
# and see ../README.md. ../caller is the other side.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - network.yaml
patches:
  - path: deployment.yaml
