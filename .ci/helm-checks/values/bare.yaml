# All that can be turned off is, and the account has only a refresh token.
secret:
  keys: { password: "", refreshToken: refresh_token, adminToken: "", stateKey: "" }
settings:
  server: { allow_anonymous: true, max_requests: null }
  clients: null
persistence: { enabled: false }
serviceAccount: { create: false }
networkPolicy: { enabled: false }
podDisruptionBudget: { enabled: false }
shutdown: { pauseSeconds: 0, drainSeconds: 0 }
topologySpreadConstraints: []
resources:
  limits: { cpu: null }
