# What services use: http://wme-proxy.wme-proxy:8080
apiVersion: v1
kind: Service
metadata:
  name: wme-proxy
spec:
  selector:
    app.kubernetes.io/name: wme-proxy
  ports:
    - { name: http, port: 8080, targetPort: http }
---
# What admins and Prometheus use. It includes unready pods: those are the ones that need an admin.
apiVersion: v1
kind: Service
metadata:
  name: wme-proxy-admin
  labels:
    app.kubernetes.io/name: wme-proxy-admin
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: wme-proxy
  ports:
    - { name: admin, port: 9090, targetPort: admin }
