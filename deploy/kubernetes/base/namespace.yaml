apiVersion: v1
kind: Namespace
metadata:
  name: wme-proxy
  labels:
    pod-security.kubernetes.io/enforce: restricted
