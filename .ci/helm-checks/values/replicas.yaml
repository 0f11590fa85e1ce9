replicas: 3
redis: { enabled: true }
persistence: { enabled: false }
serviceMonitor: { enabled: true }
prometheusRule: { enabled: true }
