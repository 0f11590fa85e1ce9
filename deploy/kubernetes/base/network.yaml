apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: wme-proxy
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: wme-proxy
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { wme-proxy/client: "true" }
      ports:
        - port: 8080
    - from:
        - namespaceSelector:
            matchLabels: { wme-proxy/admin: "true" }
      ports:
        - port: 9090
  # DNS and HTTPS. Upstream and its object storage have no fixed addresses.
  egress:
    - ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
        - { port: 443, protocol: TCP }
