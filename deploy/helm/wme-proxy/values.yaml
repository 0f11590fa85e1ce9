# The manual is docs/deployment.md. An installation needs image.repository, secret.name,
# settings.account.username and a client.

image:
  # No image is published: build the Dockerfile, and push it to your registry.
  repository: ""
  # The chart's appVersion if empty.
  tag: ""
  # Like sha256:…, in place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
  # The names of Secrets.
  pullSecrets: []

# A Secret that you have made. All of it is mounted at /run/secrets/wme-proxy.
secret:
  name: ""
  # Refuses to install or upgrade while it, or a key of it, is missing. Turn this off if something else makes it later.
  verify: true
  # Its keys. An empty one is not used.
  keys:
    password: password
    refreshToken: ""
    adminToken: admin_token
    stateKey: state_key
    # These two count only with redis.enabled. Without the second, the first serves the caches too,
    # and then writes every stream to its disk.
    redisUrl: redis_url
    cacheRedisUrl: ""

# proxy.toml, as YAML: see docs/configuration.md. Running pods take up a setting that reloads, and any other
# replaces them. A secret is refused here, so name its file. Quote text that YAML would read as a number.
# The chart sets the addresses, the state folder and the Secret's files itself. After a change of the content of
# upstream.ca_file, or of a Secret that feeds a variable, run `kubectl rollout restart`.
settings:
  account:
    username: ""
  # clients:
  #   first:
  #     key_file: /run/secrets/wme-proxy/client_key
  #   search:
  #     issuer: cluster
  #     subject: system:serviceaccount:my-services:search

  # These three are sized for the default memory limit, with up to 300 of the requests being slow downloads.
  server:
    max_requests: 1000
  cache:
    max_size: 128MiB
  streams:
    buffer: 32MiB

# More than one needs redis.enabled=true and persistence.enabled=false. They are replaced one by one, and a pod
# that drains or has no token leaves the Service. The admin port's Service, NAME-admin, keeps every pod.
replicas: 1

# The volume for the tokens, a suspension and the counts. Its claim outlives the release.
persistence:
  enabled: true
  size: 1Gi
  # The cluster's default if empty.
  storageClass: ""
  existingClaim: ""
  # Lets a change through that leaves the state behind, on a claim or in Redis. Give it once, with --set.
  # An upgrade with --reuse-values or with no values remembers it, so set it to false there.
  abandonState: false

# A Redis or Valkey that you run. Its URL is in the Secret.
redis:
  enabled: false
  # Whether replicas share lookups and streams as well as their state.
  shareCaches: true
  # What the network policy allows for it. With no peers, these ports are open towards any address.
  ports: [6379, 26379]
  peers: []

# The download cache that replicas share, up to settings.downloads.cache_size. One replica can use it without Redis.
bucket:
  # s3://BUCKET/PREFIX, or file:///FOLDER on one of extraVolumeMounts.
  url: ""
  region: ""
  # For storage other than AWS.
  endpoint: ""
  # A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. For a role, use serviceAccount.annotations,
  # like eks.amazonaws.com/role-arn.
  secretName: ""

# The download cache on each pod's own volume. With Redis and no state volume, it goes when its pod does.
downloadCache:
  enabled: false
  # Room for settings.downloads.cache_size, which is 100GiB unless you set it.
  size: 110Gi
  storageClass: ""
  existingClaim: ""

# Defines the issuer `cluster`, so that pods can use their service-account tokens in place of keys; settings
# above has such a client. With HTTPS_PROXY, NO_PROXY must cover the issuer's host and the API server's address.
identity:
  enabled: false
  # The `issuer` in `kubectl get --raw /.well-known/openid-configuration`.
  issuerUrl: https://kubernetes.default.svc.cluster.local
  audience: wme-proxy
  # True if that URL is a public one, as on EKS, GKE and AKS. The proxy then gets no token of its own.
  public: false
  # A network policy sees the API server's own port: `kubectl get endpointslices -n default kubernetes`.
  apiServerPorts: [6443, 8443]

# For each port, a Secret with tls.crt and tls.key. A renewed certificate needs no restart.
tls:
  serviceSecretName: ""
  adminSecretName: ""

service:
  type: ClusterIP
  port: 8080
  annotations: {}

# Listens on [::] in place of 0.0.0.0.
ipv6: false

serviceAccount:
  create: true
  name: ""
  annotations: {}

networkPolicy:
  enabled: true
  # Who may reach each port. An empty list admits nobody.
  clients:
    - namespaceSelector:
        matchLabels: { wme-proxy/client: "true" }
  admins:
    - namespaceSelector:
        matchLabels: { wme-proxy/admin: "true" }
  # Rules besides those for DNS, HTTPS, Redis, the API server and EKS Pod Identity. A forward proxy, a collector or
  # a bucket on another port needs one, like `- ports: [{ port: 3128 }]`.
  extraEgress: []

# This and the next need the Prometheus Operator, with which they are not tested. Without it, pods have the
# prometheus.io/scrape annotations. The metrics get the job NAMESPACE/NAME.
serviceMonitor:
  enabled: false
  # Those by which your Prometheus selects it.
  labels: {}
  interval: 30s
  # With tls.adminSecretName. If empty, it trusts that Secret's ca.crt and expects the admin Service's name.
  tlsConfig: {}
  relabelings: []
  metricRelabelings: []

# The alerts of deploy/monitoring/alerts.yaml. With the ServiceMonitor they cover only this release's job.
prometheusRule:
  enabled: false
  # Those by which your Prometheus selects it.
  labels: {}
  # Added to every alert.
  alertLabels: {}
  # The names of alerts to leave out.
  without: []

# A pod is given these two, and 10 s more to store its counts.
shutdown:
  # It serves on until the Service has stopped sending it new connections.
  pauseSeconds: 5
  # The setting server.drain.
  drainSeconds: 25

# The proxy runs one thread for each CPU of its limit. Unless you set limits.memory, that is 1536Mi, or 3Gi
# with a bucket. docs/performance.md says how much other settings need.
resources:
  requests: { cpu: 100m, memory: 256Mi }
  limits: { cpu: "1" }

probes:
  startup: { periodSeconds: 1, failureThreshold: 30 }
  liveness: { periodSeconds: 10, timeoutSeconds: 5 }
  readiness: { periodSeconds: 2, timeoutSeconds: 2 }

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# One without a labelSelector gets that of the release's pods.
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway

# These two meet the `restricted` Pod Security level.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  # Otherwise every mount would widen the state files' permissions.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault

securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# For HTTPS_PROXY, NO_PROXY, OTEL_* and the like, as in a container's `env` and `envFrom`. Give one that holds a
# password with valueFrom.secretKeyRef. A file such as a CA certificate can go in the Secret or on a volume.
extraEnv: []
extraEnvFrom: []
extraVolumes: []
extraVolumeMounts: []

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

# The name of the Deployment and the Service, in place of one made from the release's.
fullnameOverride: ""
