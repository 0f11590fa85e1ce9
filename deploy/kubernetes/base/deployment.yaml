apiVersion: apps/v1
kind: Deployment
metadata:
  name: wme-proxy
spec:
  replicas: 1
  # The state volume has one writer.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: wme-proxy
  template:
    metadata:
      labels:
        app.kubernetes.io/name: wme-proxy
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The pause (5 s), server.drain (25 s), and time to store the counts.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Otherwise every mount would widen the state files' permissions.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: proxy
          image: wme-proxy
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9090 }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 1
            failureThreshold: 30
          # Never depends on upstream or Redis: a restart cures neither.
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            # Keeps serving until the Service has stopped sending new connections.
            preStop:
              sleep:
                seconds: 5
          # The proxy runs one thread for each CPU of its limit.
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { cpu: "1", memory: 1536Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: settings, mountPath: /etc/wme-proxy, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/wme-proxy, readOnly: true }
            - { name: state, mountPath: /var/lib/wme-proxy }
      volumes:
        - name: settings
          configMap:
            name: wme-proxy
        - name: secrets
          secret:
            secretName: wme-proxy
            defaultMode: 0440
        - name: state
          persistentVolumeClaim:
            claimName: wme-proxy-state
