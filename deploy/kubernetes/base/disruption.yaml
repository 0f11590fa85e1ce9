apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: wme-proxy
spec:
  maxUnavailable: 1
  # A suspended proxy is unready, and must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: wme-proxy
