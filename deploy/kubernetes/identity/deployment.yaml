apiVersion: apps/v1
kind: Deployment
metadata:
  name: wme-proxy
spec:
  template:
    spec:
      containers:
        - name: proxy
          env:
            # The `issuer` in `kubectl get --raw /.well-known/openid-configuration`.
            - name: WME_PROXY__ISSUERS__CLUSTER__URL
              value: https://kubernetes.default.svc.cluster.local
            - name: WME_PROXY__ISSUERS__CLUSTER__AUDIENCE
              value: wme-proxy
            # Remove these two if that URL is a public one, as on EKS, GKE and AKS.
            - name: WME_PROXY__ISSUERS__CLUSTER__CA_FILE
              value: /run/secrets/cluster/ca.crt
            - name: WME_PROXY__ISSUERS__CLUSTER__TOKEN_FILE
              value: /run/secrets/cluster/token
          volumeMounts:
            - { name: cluster, mountPath: /run/secrets/cluster, readOnly: true }
      volumes:
        # Every service account may read the issuer's keys, so the proxy needs no role.
        - name: cluster
          projected:
            defaultMode: 0440
            sources:
              - serviceAccountToken: { path: token, expirationSeconds: 3600 }
              - configMap:
                  name: kube-root-ca.crt
                  items:
                    - { key: ca.crt, path: ca.crt }
