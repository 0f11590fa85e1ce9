apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: wme-proxy-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
