# The proxy with a real account. docs/deployment.md says how to fill ./secrets and ./settings.
name: wme-proxy
services:
  proxy:
    extends: { file: secrets.yaml, service: "${MOUNT_SECRETS_AS:-files}" }
    build: ../..
    image: wme-proxy:0.1.0
    restart: unless-stopped
    # Other containers on this network use http://proxy:8080.
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:9090:9090
    volumes:
      # The folder rather than the file, so that an editor's rename is seen and reloaded.
      - ./settings:/etc/wme-proxy:ro
      - state:/var/lib/wme-proxy
      - downloads:/var/cache/wme-proxy
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges:true]
    # server.drain, and time to store the counts.
    stop_grace_period: 35s
secrets:
  password: { file: secrets/password }
  admin_token: { file: secrets/admin_token }
  state_key: { file: secrets/state_key }
  client_key: { file: secrets/client_key }
volumes:
  state:
  downloads:
