# Prometheus rules for xorcache. Give each cluster a job of its own, whose name begins with xorcache.
#
# Every node reports on the whole cluster, and one that is cut off reports old news. So the rules
# about the cluster heed only nodes that the coordinator has confirmed lately. Whether it can serve
# is the exception: a node knows that from its peers, with or without the coordinator.
groups:
  - name: xorcache-cluster
    rules:
      - alert: XorcacheItemsLost
        expr: max by (job) (increase(xorcache_cluster_columns_lost_total[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} had more failures than it tolerates, and gave up items"
          description: The controller's log names the slots. Their keys miss until they are set again.

      - alert: XorcacheNotServing
        expr: max by (job) (xorcache_cluster_serving) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No node of {{ $labels.job }} can serve every key"
          description: Start the nodes that `xorcache status` shows as down, and etcd if it is. Or add spares.

      - alert: XorcacheNoRedundancy
        expr: max by (job) (xorcache_cluster_tolerates and xorcache_coordinator_age_seconds < 10) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "One more failure would lose items of {{ $labels.job }}"
          description: Start the nodes that are down, or add spares. Restart nothing meanwhile.

      - alert: XorcacheDegraded
        # Shards are away from home during a resize, but redundancy stays.
        expr: max by (job) (xorcache_cluster_whole + xorcache_cluster_resizing and xorcache_coordinator_age_seconds < 10) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has not been whole for 15 minutes"
          description: "`xorcache status` shows which node is missing, or how far the rebuild is."

      - alert: XorcacheResizeStuck
        expr: min by (job) (xorcache_cluster_resizing and xorcache_coordinator_age_seconds < 10) == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has been resizing for 6 hours"
          description: "`xorcache status` shows how far it is. If a new node has died for good, remove it."

      - alert: XorcacheCannotFailOver
        expr: min by (job) (xorcache_coordinator_age_seconds) > 10
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node of {{ $labels.job }} hears from etcd"
          description: The cache serves on, but the keys of a node that fails now would wait for etcd.

      - alert: XorcacheEtcdRefusing
        expr: max by (job) (xorcache_etcd_refusing) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "etcd refuses the writes of {{ $labels.job }}, so there is no failover"
          description: "`xorcache doctor` gives the cause. If etcd is full, compact it, defragment it and disarm its alarm."

      - alert: XorcacheEtcdNearlyFull
        expr: max by (job) (xorcache_etcd_size_bytes / (xorcache_etcd_quota_bytes > 0)) >= 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The etcd of {{ $labels.job }} has used 80% of its quota"
          description: Once it is full there is no failover. Compact it and defragment it.

  - name: xorcache-nodes
    rules:
      - alert: XorcacheNodeNotServing
        expr: xorcache_cluster_serving == 0 and on (job) max by (job) (xorcache_cluster_serving) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot serve every key, though others can"
          description: Run `xorcache doctor` there.

      - alert: XorcacheNodeDown
        expr: up{job=~"xorcache.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is down, or has not joined its cluster"
          description: Run `xorcache doctor` and `journalctl -u xorcache` there.

      - alert: XorcacheNodeRestarting
        expr: resets(xorcache_uptime_seconds[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting"
          description: Each restart costs a rebuild. `journalctl -u xorcache` has the cause.

      - alert: XorcacheNodeWithoutEtcd
        expr: xorcache_coordinator_age_seconds > 10 and on (job) min by (job) (xorcache_coordinator_age_seconds) <= 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not hear from etcd, though others do"
          description: Run `xorcache doctor` there.

      - alert: XorcacheWorkerStuck
        expr: xorcache_worker_stall_seconds > 5
        labels: {severity: critical}
        annotations:
          summary: "A worker of {{ $labels.instance }} is stuck"
          description: Under systemd the watchdog restarts the node. Otherwise, restart it yourself.

      - alert: XorcacheCorruptValues
        expr: increase(xorcache_crc_failures_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} dropped values that failed their checksums"
          description: Run `xorcache scrub`, and check the hosts' memory.

      - alert: XorcacheParityLagging
        expr: min_over_time(xorcache_parity_lag_bytes[5m]) > 1024 * 1024
        labels: {severity: warning}
        annotations:
          summary: "Writes at {{ $labels.instance }} keep waiting for parity"
          description: A peer or a link is slower than the writes. Compare the nodes' CPU use.

      - alert: XorcacheSlowRequests
        expr: histogram_quantile(0.99, rate(xorcache_request_duration_seconds_bucket[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One {{ $labels.kind }} in 100 takes over 50 ms through {{ $labels.instance }}"
          description: Look for a saturated worker or link, on this node or the keys' owners.

      - alert: XorcacheRefusingClients
        expr: increase(xorcache_rejected_connections_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is refusing connections"
          description: Raise conn-limit, or look for a client that leaks them.

      - alert: XorcacheRefusingWrites
        expr: increase(xorcache_store_no_memory_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Writes through {{ $labels.instance }} find no memory"
          description: The cache is full, and was defined not to evict.

      - alert: XorcacheSnapshotsFailing
        expr: increase(xorcache_snapshot_failures_total[10m]) > 0 or xorcache_snapshots_refused > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write a snapshot, or has a damaged one"
          description: Its log names the file and the cause. Look at the disk.

      - alert: XorcacheSnapshotsMissing
        # A restore is over before the first scrape, so `increase` would not see it.
        expr: >-
          (xorcache_snapshots_missing > 0 unless xorcache_snapshots_missing offset 1h > 0)
          or (xorcache_restores_incomplete_total > 0
            unless xorcache_restores_incomplete_total == xorcache_restores_incomplete_total offset 1h)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} misses a snapshot, or was restored without one"
          description: Keys may be lost, or have older values. Its log gives the cause.

      - alert: XorcacheClockSkew
        expr: abs(xorcache_time_seconds - timestamp(xorcache_time_seconds)) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} is off"
          description: Items expire by it. Check NTP.
