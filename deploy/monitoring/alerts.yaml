groups:
  - name: wme-proxy
    rules:
      # Knows the proxy's targets by what they exported, so it needs no job name. This alert and the next
      # cover only proxies that were scraped in the last day.
      - alert: WmeProxyDown
        expr: up == 0 and on (job, instance) last_over_time(wme_proxy_build[1d])
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "wme-proxy at {{ $labels.instance }} does not answer."
      # Kubernetes removes a pod that is gone from the targets, so `up` is then absent and not 0.
      # Other programs may share the job.
      - alert: WmeProxyAbsent
        expr: >-
          max by (job, namespace) (last_over_time(wme_proxy_build[1d]))
          unless on (job, namespace) (up and on (job, instance) last_over_time(wme_proxy_build[1d]))
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No wme-proxy of the job {{ $labels.job }} is left to scrape."
      # The windows are long for the sake of rare requests and of short batch jobs.
      - alert: WmeProxyUpstreamErrors
        expr: >-
          sum by (job, host) (rate(wme_proxy_upstream_requests_total{outcome="failed"}[15m]))
          / sum by (job, host) (rate(wme_proxy_upstream_requests_total[15m])) > 0.1
          and sum by (job, host) (increase(wme_proxy_upstream_requests_total{outcome="failed"}[1h])) >= 3
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 10% of the requests to upstream's {{ $labels.host }} host fail. `wme-proxy admin status` says how."
      - alert: WmeProxyHasNoToken
        expr: wme_proxy_state{state=~"unavailable|password_change_required|suspended"} == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "wme-proxy is {{ $labels.state }}. `wme-proxy admin status` says what to do."
      # Renewal starts two hours before the token expires, so this leaves time to act.
      - alert: WmeProxyRenewalFailing
        expr: wme_proxy_renewal_failing == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: wme-proxy cannot renew its token. `wme-proxy admin status` says why.
      - alert: WmeProxyRefreshTokenRunningOut
        expr: (0 < wme_proxy_refresh_token_end_timestamp_seconds < time() + 14 * 86400) and wme_proxy_can_log_in == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The refresh token ends within two weeks. Set a new one, or a password.
      - alert: WmeProxyConfiguredPasswordStale
        expr: wme_proxy_configured_password_outdated == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The password was changed through the proxy. Put the new one in its settings.
      - alert: WmeProxyQuotaNearlySpent
        expr: max by (job, quota) (wme_proxy_quota_used / wme_proxy_quota_limit) > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 90% of the {{ $labels.quota }} quota is spent. `wme-proxy admin usage` shows by whom."
      # A budget of 0 forbids, and is not spent.
      - alert: WmeProxyBudgetNearlySpent
        expr: max by (job, client, quota) (wme_proxy_budget_used / (wme_proxy_budget_limit > 0)) >= 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.client }} has spent 90% of its {{ $labels.quota }} budget, and will get 429 at 100%."
      - alert: WmeProxyReloadFailed
        expr: wme_proxy_reload_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: wme-proxy runs on its old settings, and would not start on the new. `wme-proxy admin status` names the mistake.
      - alert: WmeProxyStoreDown
        expr: wme_proxy_store_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: wme-proxy cannot read or write Redis or its state folder, and runs from memory.
      - alert: WmeProxySharedCacheDown
        expr: wme_proxy_shared_cache_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Requests pass by the shared cache in {{ $labels.level }}, so replicas pay again. `wme-proxy admin status` says why."
      - alert: WmeProxyIssuerDown
        expr: wme_proxy_issuer_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The keys of the issuer {{ $labels.issuer }} cannot be fetched. After a restart its callers would get 503. `wme-proxy admin status` says why."
      - alert: WmeProxyManyStreams
        expr: sum by (job) (wme_proxy_stream_upstream_connections) > 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 10 realtime connections are open, which upstream may refuse. `streams` in /admin/status lists the selections.
      - alert: WmeProxySheddingLoad
        expr: rate(wme_proxy_requests_shed_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: wme-proxy is at server.max_requests. Raise it, or add replicas.
