# In each test one stream has the fault, and the others show healthy work that looks like it.

rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a stall fires until it ends, and a brief one does not
    interval: 1m
    input_series:
      - series: gmstream_stalled_seconds{stream="a", topic="t", partition="2", cause="broker"}
        values: 30 90 150 stale
      - series: gmstream_stalled_seconds{stream="b", topic="t", partition="0", cause="broker"}
        values: _ 8 stale
    alert_rule_test:
      - {alertname: GmstreamPartitionStalled, eval_time: 0m, exp_alerts: []}
      - alertname: GmstreamPartitionStalled
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, stream: a, topic: t, partition: "2", cause: broker}
            exp_annotations:
              summary: "a: partition 2 of t has been stalled for 1m 30s (broker)"
              description: Answers lack its newest events. /v1/streams and the log say what to do.
      - {alertname: GmstreamPartitionStalled, eval_time: 3m, exp_alerts: []}

  - name: lag that grows fires, and lag that is small, shrinking or brief does not
    interval: 1m
    input_series:
      - series: gmstream_lag_messages{instance="1", stream="grows", topic="t", partition="0"}
        values: 0+2000x20
      - series: gmstream_lag_messages{instance="2", stream="grows", topic="t", partition="1"}
        values: 0+1000x20
      - series: gmstream_lag_messages{stream="small", topic="t", partition="0"}
        values: 500x20
      - series: gmstream_lag_messages{stream="backfill", topic="t", partition="0"}
        values: 9000000-100000x20
      - series: gmstream_lag_messages{stream="burst", topic="t", partition="0"}
        values: 0x8 900000-50000x11
    alert_rule_test:
      - {alertname: GmstreamFallingBehind, eval_time: 14m, exp_alerts: []}
      - alertname: GmstreamFallingBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, stream: grows}
            exp_annotations:
              summary: grows is 60k messages behind and not catching up
              description: Add a worker, unless a partition is stalled.

  - name: an old checkpoint fires, and paced ones do not
    interval: 1m
    input_series:
      - {series: 'gmstream_checkpoint_age_seconds{stream="stuck"}', values: 0+60x6}
      - {series: 'gmstream_checkpoint_age_seconds{stream="paced"}', values: 59x6}
    alert_rule_test:
      - {alertname: GmstreamCheckpointOld, eval_time: 5m, exp_alerts: []}
      - alertname: GmstreamCheckpointOld
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, stream: stuck}
            exp_annotations:
              summary: stuck has had no checkpoint for 6m 0s
              description: No offset is committed, so a restart reads all of it again. The log says why.

  - name: rejections fire by their share, and neither a few nor old ones do
    interval: 1m
    input_series:
      - series: gmstream_events_accepted_total{stream="all", topic="t", partition="0"}
        values: 0x15
      - series: gmstream_events_rejected_total{stream="all", topic="t", partition="0", reason="late"}
        values: 0+60x15
      - series: gmstream_events_accepted_total{stream="few", topic="t", partition="0"}
        values: 0+6000x15
      - series: gmstream_events_rejected_total{stream="few", topic="t", partition="0", reason="late"}
        values: 0+6x15
      - series: gmstream_events_accepted_total{stream="idle", topic="t", partition="0"}
        values: 10x15
      - series: gmstream_events_rejected_total{stream="idle", topic="t", partition="0", reason="late"}
        values: 90x15
    alert_rule_test:
      - {alertname: GmstreamEventsRejected, eval_time: 9m, exp_alerts: []}
      - alertname: GmstreamEventsRejected
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, stream: all}
            exp_annotations:
              summary: all rejects 100% of its events
              description: gmstream query --rejections shows the latest, with their reasons.

  - name: a full disk and full memory fire once they last
    interval: 1m
    input_series:
      - {series: 'gmstream_disk_full{instance="1", stream="a"}', values: 1x5}
      - {series: 'gmstream_memory_full{instance="1", stream="a"}', values: 0 0 1x3}
      - {series: 'gmstream_memory_full{instance="2", stream="a"}', values: 1 0 1 0 1 0}
    alert_rule_test:
      - {alertname: GmstreamDiskFull, eval_time: 1m, exp_alerts: []}
      - alertname: GmstreamDiskFull
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: "1", stream: a}
            exp_annotations:
              summary: a cannot write to its store
              description: It will stop consuming at memory_limit. The log names the folder.
      - {alertname: GmstreamMemoryFull, eval_time: 3m, exp_alerts: []}
      - alertname: GmstreamMemoryFull
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: "1", stream: a}
            exp_annotations:
              summary: a has stopped consuming at memory_limit
              description: Its disk is full, or its changelog takes no writes. The log says which.

  - name: a recovery that does not end fires, and a rebalance does not
    interval: 1m
    input_series:
      - {series: 'gmstream_ready{stream="stuck"}', values: 1 0x11}
      - {series: 'gmstream_ready{stream="rebalancing"}', values: 1x9 0 0 1}
    alert_rule_test:
      - alertname: GmstreamNotReady
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, stream: stuck}
            exp_annotations:
              summary: stuck has refused queries for 10 minutes
              description: The worker's /readyz says why.

  - name: a worker that is down fires, and another program does not
    interval: 1m
    input_series:
      - {series: 'up{instance="worker"}', values: 1 0x10}
      - {series: 'gmstream_ready{instance="worker", stream="a"}', values: 1 stale}
      - {series: 'up{instance="other"}', values: 1 0x10}
    alert_rule_test:
      - {alertname: GmstreamWorkerDown, eval_time: 5m, exp_alerts: []}
      - alertname: GmstreamWorkerDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: worker}
            exp_annotations:
              summary: worker has not answered a scrape for 5 minutes
              description: Check that the worker runs, and that Prometheus has its token.

  - name: a loss fires for an hour, even on a new worker, and an old one does not
    interval: 10m
    input_series:
      - series: gmstream_messages_lost_total{instance="1", stream="a", topic="t", partition="0"}
        values: 0x9 stale
      - series: gmstream_messages_lost_total{instance="2", stream="a", topic="t", partition="0"}
        values: _x12 750x12
      - series: gmstream_messages_lost_total{instance="1", stream="b", topic="t", partition="0"}
        values: 40x21 90x3
      - series: gmstream_messages_lost_total{instance="2", stream="b", topic="t", partition="0"}
        values: _x12 0x12
    alert_rule_test:
      - alertname: GmstreamMessagesLost
        eval_time: 121m
        exp_alerts:
          - exp_labels: {severity: critical, stream: a}
            exp_annotations:
              summary: a has lost messages before it read them
              description: Its answers for that time say so in left_out. Lengthen the topic's retention.
      - {alertname: GmstreamMessagesLost, eval_time: 191m, exp_alerts: []}
      - alertname: GmstreamMessagesLost
        eval_time: 231m
        exp_alerts:
          - exp_labels: {severity: critical, stream: b}
            exp_annotations:
              summary: b has lost messages before it read them
              description: Its answers for that time say so in left_out. Lengthen the topic's retention.

  - name: windows that stop closing fire, and long ones do not
    interval: 1m
    input_series:
      - {series: 'gmstream_closed_window_age_seconds{stream="stuck"}', values: 0+60x20}
      - {series: 'gmstream_window_due_seconds{stream="stuck"}', values: 70x20}
      - {series: 'gmstream_closed_window_age_seconds{stream="daily"}', values: 80000+60x20}
      - {series: 'gmstream_window_due_seconds{stream="daily"}', values: 86410x20}
    alert_rule_test:
      - {alertname: GmstreamWindowsNotClosing, eval_time: 16m, exp_alerts: []}
      - alertname: GmstreamWindowsNotClosing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, stream: stuck}
            exp_annotations:
              summary: stuck has closed no window that ended in the last 20m 0s
              description: Its results and alerts are late. /v1/streams has its lag and any stall.

  - name: a dropped delivery fires for an hour
    interval: 1m
    input_series:
      - {series: 'gmstream_deliveries_dropped_total{stream="a"}', values: 0x5 1x70}
      - {series: 'gmstream_deliveries_dropped_total{stream="b"}', values: 0x75}
    alert_rule_test:
      - alertname: GmstreamDeliveriesDropped
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, stream: a}
            exp_annotations:
              summary: a has dropped a result or an alert
              description: A receiver or handler did not take it. The log says which.
      - {alertname: GmstreamDeliveriesDropped, eval_time: 70m, exp_alerts: []}
