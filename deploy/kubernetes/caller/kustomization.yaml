# An example of a service that holds no secret: a job that fetches one article. The proxy needs
# ../identity, and the section [clients.search] of ../base/proxy.toml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: my-services
resources:
  - caller.yaml
