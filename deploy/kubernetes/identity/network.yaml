# A policy sees the API server's own port, not the Service's 443. It is the port in
# `kubectl get endpointslices -n default kubernetes`.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: wme-proxy-to-api-server
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: wme-proxy
  policyTypes: [Egress]
  egress:
    - ports:
        - port: 6443
        - port: 8443
