fullnameOverride: gateway
image:
  digest: sha256:0000000000000000000000000000000000000000000000000000000000000000
  pullSecrets: [registry]
secret:
  name: renamed
  keys: { password: wme.password, adminToken: ADMIN, stateKey: seal, redisUrl: state-url, cacheRedisUrl: cache-url }
settings:
  # Values that Helm or TOML could spoil.
  account: { username: "007" }
  server: { max_requests: 1000000, max_body: 10485760 }
  upstream: { rate: 0.001, drop_headers: [x-tenant, x-corp-*], ca_file: /etc/corp/ca.crt }
  log: { level: "off", access: false }
  clients:
    first: null
    web-app:
      key_file: /run/secrets/wme-proxy/web-app.key
      budget: { on_demand: 4000000000, snapshots: 0, bytes: 500000000000000 }
    "2024":
      key_sha256: []
    search_v2:
      issuer: cluster
      subject: ["a,b", "<\"é\\ #{{ x }}>", "123456789012345678901"]
  admins:
    on-call: { issuer: company, subject: someone, role: write }
  issuers:
    company: { url: "https://login.example", audience: wme-proxy }
replicas: 5
persistence: { enabled: false }
redis:
  enabled: true
  ports: [6380]
  peers: [{ ipBlock: { cidr: 10.0.0.0/8 } }]
bucket: { url: "s3://files/wme", region: eu-west-1, endpoint: "http://storage:8333", secretName: wme-proxy-bucket }
downloadCache: { enabled: true, storageClass: fast }
identity: { enabled: true }
tls: { serviceSecretName: wme-proxy-tls, adminSecretName: wme-proxy-tls }
service: { type: LoadBalancer, port: 443, annotations: { example.com/internal: "true" } }
ipv6: true
serviceAccount: { name: proxy, annotations: { example.com/role: proxy } }
networkPolicy:
  extraEgress: [{ ports: [{ port: 3128 }, { port: 8333 }] }]
serviceMonitor:
  enabled: true
  labels: { release: prometheus }
  relabelings: [{ action: replace, targetLabel: job, replacement: other }]
  metricRelabelings: [{ action: drop, sourceLabels: [__name__], regex: process_threads }]
prometheusRule: { enabled: true, alertLabels: { team: data }, without: [WmeProxyManyStreams] }
shutdown: { pauseSeconds: 10, drainSeconds: 300 }
resources:
  limits: { cpu: 4, memory: 8Gi }
probes:
  startup: { failureThreshold: 60 }
podDisruptionBudget: { maxUnavailable: 25% }
extraEnv:
  - { name: HTTPS_PROXY, valueFrom: { secretKeyRef: { name: renamed, key: https_proxy } } }
  - { name: NO_PROXY, value: "storage,.cluster.local" }
extraEnvFrom: [{ configMapRef: { name: corp-env } }]
extraVolumes: [{ name: corp, configMap: { name: corp-ca } }]
extraVolumeMounts: [{ name: corp, mountPath: /etc/corp, readOnly: true }]
podAnnotations: { example.com/note: "1" }
podLabels: { team: data }
nodeSelector: { kubernetes.io/os: linux }
tolerations: [{ key: spot, operator: Exists }]
affinity:
  podAntiAffinity:
    preferredDuringSchedulingIgnoredDuringExecution: [{ weight: 1, podAffinityTerm: { topologyKey: zone } }]
priorityClassName: system-cluster-critical
