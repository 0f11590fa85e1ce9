groups:
  - name: wme-proxy
    rules:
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
      - alert: WmeProxyStoreDown
        expr: wme_proxy_store_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: wme-proxy cannot use Redis or its state folder, and runs from memory.
      - alert: WmeProxySheddingLoad
        expr: rate(wme_proxy_requests_shed_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: wme-proxy is at server.max_requests. Raise it, or add replicas.
