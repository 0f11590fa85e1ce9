apiVersion: apps/v1
kind: Deployment
metadata:
  name: wme-proxy
spec:
  template:
    spec:
      serviceAccountName: wme-proxy
      containers:
        - name: proxy
          env:
            - name: WME_PROXY__DOWNLOADS__CACHE_URL
              value: s3://your-bucket/wme-proxy
            - name: WME_PROXY__DOWNLOADS__CACHE_SIZE
              value: 500GiB
            - name: AWS_REGION
              value: us-east-1
          # Without workload identity: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and perhaps AWS_ENDPOINT_URL.
          envFrom:
            - secretRef: { name: wme-proxy-bucket, optional: true }
          # Each download from the bucket holds about 2 MiB, and all together 250 MiB more.
          resources:
            limits: { memory: 3Gi }
