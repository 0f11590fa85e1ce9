apiVersion: apps/v1
kind: Deployment
metadata:
  name: wme-proxy
spec:
  replicas: 3
  strategy:
    type: RollingUpdate
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: wme-proxy
      containers:
        - name: proxy
          env:
            - name: WME_PROXY__STATE__REDIS_URL_FILE
              value: /run/secrets/wme-proxy/redis_url
            - name: WME_PROXY__CACHE__REDIS_URL_FILE
              value: /run/secrets/wme-proxy/cache_redis_url
      volumes:
        - name: state
          persistentVolumeClaim: null
          emptyDir:
            sizeLimit: 1Mi
