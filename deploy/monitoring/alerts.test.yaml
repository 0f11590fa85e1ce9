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
          - { labels: '{alertname="WmeProxySheddingLoad",instance="bad"}', value: 1 }
