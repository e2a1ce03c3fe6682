# Alert rules for gmstream's workers. Name this file under rule_files in prometheus.yml.
# After changing a threshold: promtool test rules examples/prometheus/alerts_test.yml

groups:
  - name: gmstream
    rules:
      - alert: GmstreamPartitionStalled
        expr: gmstream_stalled_seconds > 60
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.stream }}: partition {{ $labels.partition }} of {{ $labels.topic }} has been
            stalled for {{ $value | humanizeDuration }} ({{ $labels.cause }})
          description: Answers lack its newest events. /v1/streams and the log say what to do.

      - record: stream:gmstream_lag_messages:sum
        expr: sum by (job, stream) (gmstream_lag_messages)

      # A stream that is catching up is healthy, however far behind it is.
      - alert: GmstreamFallingBehind
        expr: |
          stream:gmstream_lag_messages:sum > 10000
          and stream:gmstream_lag_messages:sum >= stream:gmstream_lag_messages:sum offset 5m
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} is {{ $value | humanize }} messages behind and not catching up"
          description: Add a worker, unless a partition is stalled.

      # Keep the threshold well above checkpoint_interval, if you set that.
      - alert: GmstreamCheckpointOld
        expr: gmstream_checkpoint_age_seconds > 300
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} has had no checkpoint for {{ $value | humanizeDuration }}"
          description: No offset is committed, so a restart reads all of it again. The log says why.

      - record: stream:gmstream_events_rejected:rate5m
        expr: sum by (job, stream) (rate(gmstream_events_rejected_total[5m]))

      - alert: GmstreamEventsRejected
        expr: |
          stream:gmstream_events_rejected:rate5m / (
            stream:gmstream_events_rejected:rate5m
            + sum by (job, stream) (rate(gmstream_events_accepted_total[5m]))
          ) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} rejects {{ $value | humanizePercentage }} of its events"
          description: gmstream query --rejections shows the latest, with their reasons.

      # A loss is often found as a worker starts, so its first scrape counts too.
      - alert: GmstreamMessagesLost
        expr: |
          count by (job, stream) (
            increase(gmstream_messages_lost_total[1h]) > 0
            or gmstream_messages_lost_total > 0
            unless last_over_time(gmstream_messages_lost_total[1h] offset 1h)
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} has lost messages before it read them"
          description: Its answers for that time say so in left_out. Lengthen the topic's retention.

      - alert: GmstreamWindowsNotClosing
        expr: gmstream_closed_window_age_seconds > gmstream_window_due_seconds + 600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} has closed no window that ended in the last {{ $value | humanizeDuration }}"
          description: Its results and alerts are late. /v1/streams has its lag and any stall.

      - alert: GmstreamDeliveriesDropped
        expr: increase(gmstream_deliveries_dropped_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} has dropped a result or an alert"
          description: A receiver or handler did not take it. The log says which.

      # Being near memory_limit is healthy, since panes go to disk. Once that is full, it is not.
      - alert: GmstreamDiskFull
        expr: gmstream_disk_full == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} cannot write to its store"
          description: It will stop consuming at memory_limit. The log names the folder.

      - alert: GmstreamMemoryFull
        expr: gmstream_memory_full == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} has stopped consuming at memory_limit"
          description: Its disk is full, or its changelog takes no writes. The log says which.

      # Keep the wait well above the time that a restore takes.
      - alert: GmstreamNotReady
        expr: gmstream_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} has refused queries for 10 minutes"
          description: The worker's /readyz says why.

      # The rules above fall silent for a worker that cannot be scraped.
      - alert: GmstreamWorkerDown
        expr: up == 0 and on (job, instance) last_over_time(gmstream_ready[1d])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has not answered a scrape for 5 minutes"
          description: Check that the worker runs, and that Prometheus has its token.
