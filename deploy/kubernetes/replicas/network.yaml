apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: wme-proxy-to-redis
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: wme-proxy
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: redis
      ports:
        - port: 6379
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: redis
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: redis
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: wme-proxy
      ports:
        - port: 6379
