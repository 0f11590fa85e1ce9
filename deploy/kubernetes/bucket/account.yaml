# For workload identity, give this account a role that may use the bucket.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: wme-proxy
  # annotations:
  #   eks.amazonaws.com/role-arn: arn:aws:iam::123456789012:role/wme-proxy
automountServiceAccountToken: false
