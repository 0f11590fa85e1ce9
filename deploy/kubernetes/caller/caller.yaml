apiVersion: v1
kind: Namespace
metadata:
  name: my-services
  labels:
    wme-proxy/client: "true"
---
# Its subject is system:serviceaccount:my-services:search.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: search
automountServiceAccountToken: false
---
apiVersion: batch/v1
kind: Job
metadata:
  name: search
spec:
  template:
    spec:
      serviceAccountName: search
      restartPolicy: Never
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: search
          image: curlimages/curl:8.11.1
          # The kubelet keeps replacing the file, so read it for each request, or at least every minute.
          command:
            - sh
            - -c
            - curl -fsS -H "Authorization:Bearer `cat /run/secrets/wme-proxy/token`" http://wme-proxy.wme-proxy:8080/v2/articles/Earth
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: token, mountPath: /run/secrets/wme-proxy, readOnly: true }
      volumes:
        # With this audience the token opens the proxy, and not the API server.
        - name: token
          projected:
            sources:
              - serviceAccountToken: { path: token, audience: wme-proxy, expirationSeconds: 600 }
