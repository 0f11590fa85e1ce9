# S3 and STS are on port 443, which the base allows. Add the port of any other endpoint here.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: wme-proxy-to-bucket
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: wme-proxy
  policyTypes: [Egress]
  egress:
    # The EKS Pod Identity agent.
    - to:
        - ipBlock: { cidr: 169.254.170.23/32 }
      ports:
        - port: 80
