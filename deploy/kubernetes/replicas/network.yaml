# It adds to base/network.yaml. Alone, it would cut the proxy off from all but Redis.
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
            matchExpressions:
              - { key: app.kubernetes.io/name, operator: In, values: [redis, redis-cache] }
      ports:
        - port: 6379
