# promtool test rules monitoring/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a node that is cut off neither hides trouble nor makes it up
    interval: 1m
    input_series:
      - {series: 'xorcache_coordinator_age_seconds{job="xorcache", instance="a"}', values: 0x20}
      - {series: 'xorcache_coordinator_age_seconds{job="xorcache", instance="b"}', values: 60+60x20}
      - {series: 'xorcache_cluster_tolerates{job="xorcache", instance="a"}', values: 0x20}
      - {series: 'xorcache_cluster_tolerates{job="xorcache", instance="b"}', values: 2x20}
      - {series: 'xorcache_cluster_serving{job="xorcache", instance="a"}', values: 1x20}
      - {series: 'xorcache_cluster_serving{job="xorcache", instance="b"}', values: 0x20}
    promql_expr_test:
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="XorcacheNoRedundancy"}', value: 1}
          - {labels: '{alertname="XorcacheNodeWithoutEtcd", instance="b"}', value: 1}
          - {labels: '{alertname="XorcacheNodeNotServing", instance="b"}', value: 1}

  - name: a death during an outage of etcd is told, though no node's records show it
    interval: 1m
    input_series:
      - {series: 'xorcache_coordinator_age_seconds{job="xorcache", instance="a"}', values: 60+60x20}
      - {series: 'xorcache_cluster_serving{job="xorcache", instance="a"}', values: 0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="XorcacheCannotFailOver"}', value: 1}
          - {labels: '{alertname="XorcacheNotServing"}', value: 1}

  - name: etcd is told as it fills, and again when it refuses, but not for an unknown quota
    interval: 1m
    input_series:
      - {series: 'xorcache_etcd_size_bytes{job="xorcache", instance="a"}', values: 10x9 85x9 100x9}
      - {series: 'xorcache_etcd_quota_bytes{job="xorcache", instance="a"}', values: 100x29}
      - {series: 'xorcache_etcd_refusing{job="xorcache", instance="a"}', values: 0x19 1x9}
      - {series: 'xorcache_etcd_size_bytes{job="xorcache", instance="b"}', values: 10x29}
      - {series: 'xorcache_etcd_quota_bytes{job="xorcache", instance="b"}', values: 0x29}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 19m
        exp_samples: [{labels: '{alertname="XorcacheEtcdNearlyFull"}', value: 1}]
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="XorcacheEtcdNearlyFull"}', value: 1}
          - {labels: '{alertname="XorcacheEtcdRefusing"}', value: 1}

  - name: an outage of etcd is one alert
    interval: 1m
    input_series:
      - {series: 'xorcache_coordinator_age_seconds{job="xorcache", instance="a"}', values: 60+60x20}
      - {series: 'xorcache_coordinator_age_seconds{job="xorcache", instance="b"}', values: 60+60x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="XorcacheCannotFailOver"}', value: 1}]

  - name: a restart that heals in minutes is quiet, also long after a loss
    interval: 1m
    input_series:
      - {series: 'xorcache_coordinator_age_seconds{job="xorcache", instance="a"}', values: 0x20}
      - {series: 'xorcache_cluster_whole{job="xorcache", instance="a"}', values: 1 1 0x5 1x12}
      - {series: 'xorcache_cluster_resizing{job="xorcache", instance="a"}', values: 0x20}
      - {series: 'xorcache_cluster_tolerates{job="xorcache", instance="a"}', values: 2 2 1x5 2x12}
      - {series: 'up{job="xorcache", instance="b"}', values: 1 1 0 1x17}
      - {series: 'xorcache_uptime_seconds{job="xorcache", instance="b"}', values: 500 560 _ 5+60x17}
      - {series: 'xorcache_cluster_columns_lost_total{job="xorcache", instance="b"}', values: 3 3 _ 3x17}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[20m])', eval_time: 20m, exp_samples: []}

  - name: a long rebuild is told, and a long resize is not
    interval: 1m
    input_series:
      - {series: 'xorcache_coordinator_age_seconds{job="rebuilds"}', values: 0x20}
      - {series: 'xorcache_cluster_whole{job="rebuilds"}', values: 0x20}
      - {series: 'xorcache_cluster_resizing{job="rebuilds"}', values: 0x20}
      - {series: 'xorcache_coordinator_age_seconds{job="grows"}', values: 0x20}
      - {series: 'xorcache_cluster_whole{job="grows"}', values: 0x20}
      - {series: 'xorcache_cluster_resizing{job="grows"}', values: 1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="XorcacheDegraded"}', value: 1}]

  - name: a loss is told at once
    interval: 1m
    input_series:
      - {series: 'xorcache_cluster_columns_lost_total{job="xorcache", instance="a"}', values: 0 0 2}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples: [{labels: '{alertname="XorcacheItemsLost"}', value: 1}]
