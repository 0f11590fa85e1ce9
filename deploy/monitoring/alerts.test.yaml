# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'wme_proxy_state{instance="bad",state="unavailable"}', values: 1x90 }
      - { series: 'wme_proxy_state{instance="good",state="ready"}', values: 1x90 }
      - { series: 'wme_proxy_renewal_failing{instance="bad"}', values: 1x90 }
      - { series: 'wme_proxy_renewal_failing{instance="good"}', values: 0x80 1x10 }
      - { series: 'wme_proxy_refresh_token_end_timestamp_seconds{instance="bad"}', values: 86400x90 }
      - { series: 'wme_proxy_refresh_token_end_timestamp_seconds{instance="good"}', values: 86400x90 }
      - { series: 'wme_proxy_can_log_in{instance="bad"}', values: 0x90 }
      - { series: 'wme_proxy_can_log_in{instance="good"}', values: 1x90 }
      - { series: 'wme_proxy_configured_password_outdated{instance="bad"}', values: 1x90 }
      - { series: 'wme_proxy_quota_used{quota="snapshots"}', values: 28x90 }
      - { series: 'wme_proxy_quota_limit{quota="snapshots"}', values: 30x90 }
      - { series: 'wme_proxy_quota_used{quota="chunks"}', values: 28x90 }
      - { series: 'wme_proxy_quota_limit{quota="chunks"}', values: 1500x90 }
      - { series: 'wme_proxy_store_up{instance="bad"}', values: 0x90 }
      - { series: 'wme_proxy_shared_cache_up{instance="bad",level="bucket"}', values: 0x90 }
      - { series: 'wme_proxy_shared_cache_up{instance="good",level="bucket"}', values: 1x83 0 1x5 }
      - { series: 'wme_proxy_issuer_up{instance="bad",issuer="cluster"}', values: 0x90 }
      - { series: 'wme_proxy_issuer_up{instance="good",issuer="cluster"}', values: 1x83 0 1x5 }
      - { series: 'wme_proxy_requests_shed_total{instance="bad"}', values: 0+1x90 }
    promql_expr_test:
      - expr: count by (alertname, instance, quota) (ALERTS{alertstate="firing"})
        eval_time: 85m
        exp_samples:
          - { labels: '{alertname="WmeProxyHasNoToken",instance="bad"}', value: 1 }
          - { labels: '{alertname="WmeProxyRenewalFailing",instance="bad"}', value: 1 }
          - { labels: '{alertname="WmeProxyRefreshTokenRunningOut",instance="bad"}', value: 1 }
          - { labels: '{alertname="WmeProxyConfiguredPasswordStale",instance="bad"}', value: 1 }
          - { labels: '{alertname="WmeProxyQuotaNearlySpent",quota="snapshots"}', value: 1 }
          - { labels: '{alertname="WmeProxyStoreDown",instance="bad"}', value: 1 }
          - { labels: '{alertname="WmeProxySharedCacheDown",instance="bad"}', value: 1 }
          - { labels: '{alertname="WmeProxyIssuerDown",instance="bad"}', value: 1 }
          - { labels: '{alertname="WmeProxySheddingLoad",instance="bad"}', value: 1 }
  - interval: 1m
    input_series:
      - { series: 'up{job="proxy",instance="dead"}', values: 1x9 0x80 }
      - { series: 'wme_proxy_build{job="proxy",instance="dead"}', values: 1x9 stale }
      - { series: 'up{job="proxy",instance="replaced"}', values: 1x9 stale }
      - { series: 'wme_proxy_build{job="proxy",instance="replaced"}', values: 1x9 stale }
      - { series: 'up{job="proxy",instance="restarted"}', values: 1x83 0 1x5 }
      - { series: 'wme_proxy_build{job="proxy",instance="restarted"}', values: 1x83 stale 1x5 }
      - { series: 'up{job="gone",instance="last"}', values: 1x9 stale }
      - { series: 'wme_proxy_build{job="gone",instance="last"}', values: 1x9 stale }
      - { series: 'up{job="gone",instance="another program"}', values: 1x90 }
      - { series: 'up{job="another program",instance="dead"}', values: 0x90 }
      - { series: 'wme_proxy_upstream_requests_total{host="api",outcome="ok"}', values: 0+10x90 }
      - { series: 'wme_proxy_upstream_requests_total{host="api",outcome="failed"}', values: 0+5x90 }
      - { series: 'wme_proxy_upstream_requests_total{host="storage",outcome="ok"}', values: 0+100x90 }
      - { series: 'wme_proxy_upstream_requests_total{host="storage",outcome="failed"}', values: 0+1x90 }
      - { series: 'wme_proxy_upstream_requests_total{host="realtime",outcome="ok"}', values: 0x90 }
      - { series: 'wme_proxy_upstream_requests_total{host="realtime",outcome="failed"}', values: 0x79 1x10 }
      - { series: 'wme_proxy_upstream_requests_total{job="rare",outcome="failed"}', values: 0x49 1x9 2x9 3x9 4x9 }
      - { series: 'wme_proxy_upstream_requests_total{job="batch",outcome="failed"}', values: 0x74 200 400 500x13 }
      - { series: 'wme_proxy_upstream_requests_total{job="stray",outcome="failed"}', values: 0x74 1x15 }
      - { series: 'wme_proxy_stream_upstream_connections{job="many",instance="a"}', values: 6x90 }
      - { series: 'wme_proxy_stream_upstream_connections{job="many",instance="b"}', values: 5x90 }
      - { series: 'wme_proxy_stream_upstream_connections{job="few"}', values: 10x90 }
      - { series: 'wme_proxy_reload_failing{instance="bad"}', values: 1x90 }
      - { series: 'wme_proxy_reload_failing{instance="mended"}', values: 1x60 0x30 }
      - { series: 'wme_proxy_budget_used{client="nearly"}', values: 9x90 }
      - { series: 'wme_proxy_budget_limit{client="nearly"}', values: 10x90 }
      - { series: 'wme_proxy_budget_used{client="half"}', values: 5x90 }
      - { series: 'wme_proxy_budget_limit{client="half"}', values: 10x90 }
      - { series: 'wme_proxy_budget_used{client="forbidden"}', values: 3x90 }
      - { series: 'wme_proxy_budget_limit{client="forbidden"}', values: 0x90 }
    promql_expr_test:
      - expr: count by (alertname, job, instance, host, client) (ALERTS{alertstate="firing"})
        eval_time: 84m
        exp_samples:
          - { labels: '{alertname="WmeProxyDown",job="proxy",instance="dead"}', value: 1 }
          - { labels: '{alertname="WmeProxyAbsent",job="gone"}', value: 1 }
          - { labels: '{alertname="WmeProxyUpstreamErrors",host="api"}', value: 1 }
          - { labels: '{alertname="WmeProxyUpstreamErrors",job="rare"}', value: 1 }
          - { labels: '{alertname="WmeProxyUpstreamErrors",job="batch"}', value: 1 }
          - { labels: '{alertname="WmeProxyManyStreams",job="many"}', value: 1 }
          - { labels: '{alertname="WmeProxyReloadFailed",instance="bad"}', value: 1 }
          - { labels: '{alertname="WmeProxyBudgetNearlySpent",client="nearly"}', value: 1 }
