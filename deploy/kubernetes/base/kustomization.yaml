# One replica, with its state on a volume. It needs the Secret `wme-proxy`: see ../README.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: wme-proxy
resources:
  - namespace.yaml
  - deployment.yaml
  - state.yaml
  - services.yaml
  - disruption.yaml
  - network.yaml
# Uncomment this to let pods use their service-account tokens in place of keys.
# components: [../identity]
configMapGenerator:
  - name: wme-proxy
    files: [proxy.toml]
# With a stable name, running pods reload changed settings instead of being replaced.
generatorOptions:
  disableNameSuffixHash: true
images:
  - name: wme-proxy
    newName: wme-proxy
    newTag: 0.1.0
