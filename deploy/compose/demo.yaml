# The proxy in front of its built-in simulation. It needs no account.
name: wme-proxy-demo
services:
  proxy:
    build: ../..
    image: wme-proxy:0.1.0
    command: [demo]
    environment:
      WME_PROXY__ADMIN__TOKEN: demo-admin-token
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:9090:9090
    # So that `up --wait` returns as soon as it serves.
    healthcheck: { test: [CMD, wme-proxy, health], interval: 1s, start_period: 30s }
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges:true]
