# Two small Redis servers. The replicas serve on while either restarts; managed ones work as well.
# This one keeps the state on a volume.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis
spec:
  serviceName: redis
  selector:
    matchLabels:
      app.kubernetes.io/name: redis
  template:
    metadata:
      labels:
        app.kubernetes.io/name: redis
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: redis
          image: redis:7.4-alpine
          command: [redis-server, /run/secrets/redis/redis.conf, --dir, /data, --appendonly, "yes"]
          # Rewriting its file can take as much memory again, hence the limit below.
          args: [--maxmemory, 256mb]
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: redis }
            periodSeconds: 2
          resources:
            requests: { cpu: 20m, memory: 32Mi }
            limits: { memory: 640Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: password, mountPath: /run/secrets/redis, readOnly: true }
      volumes:
        - name: password
          secret:
            secretName: wme-proxy
            defaultMode: 0440
            items:
              - { key: redis.conf, path: redis.conf }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
---
apiVersion: v1
kind: Service
metadata:
  name: redis
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: redis
  ports:
    - { name: redis, port: 6379, targetPort: redis }
---
# This one has the caches. Every stream's bytes pass through it, so it writes nothing to disk.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: redis-cache
spec:
  # Two at once would split the replicas between them.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: redis-cache
  template:
    metadata:
      labels:
        app.kubernetes.io/name: redis-cache
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: redis
          image: redis:7.4-alpine
          command: [redis-server, /run/secrets/redis/redis.conf, --save, "", --appendonly, "no"]
          # Cached lookups take at most three quarters of this.
          args: [--maxmemory, 256mb]
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: redis }
            periodSeconds: 2
          resources:
            requests: { cpu: 20m, memory: 32Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: password, mountPath: /run/secrets/redis, readOnly: true }
      volumes:
        - name: password
          secret:
            secretName: wme-proxy
            defaultMode: 0440
            items:
              - { key: redis.conf, path: redis.conf }
---
apiVersion: v1
kind: Service
metadata:
  name: redis-cache
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: redis-cache
  ports:
    - { name: redis, port: 6379, targetPort: redis }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: redis
spec:
  podSelector:
    matchExpressions:
      - { key: app.kubernetes.io/name, operator: In, values: [redis, redis-cache] }
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: wme-proxy
      ports:
        - port: 6379
