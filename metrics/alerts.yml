# Alert rules for unskew. List this file under rule_files in prometheus.yml.
# The thresholds are starting points.
groups:
  - name: unskew
    rules:
      - alert: UnskewUnknownCommit
        expr: increase(unskew_unknown_commits_total[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: A commit got no answer. Find out whether it happened.

      - alert: UnskewNotProtecting
        expr: unskew_mode{mode="observe"} == 1
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: The handle is in observe mode, which protects nothing.

      # More than one conflict for four commits, and more than one a second.
      - alert: UnskewManyConflicts
        expr: |
          sum by (job, transaction) (rate(unskew_aborts_total{cause!~"error|rollback|late_key|housekeeping"}[5m]))
            > clamp_min(sum by (job, transaction) (rate(unskew_commits_total[5m])) / 4, 1)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.transaction }} keeps losing conflicts."

      - alert: UnskewLongQueueWaits
        expr: histogram_quantile(0.9, sum by (job, le) (rate(unskew_queue_wait_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: One wait in ten is over 250 ms. Look for a slow transaction on a contended key.

      - alert: UnskewWidenedStatements
        expr: sum by (job, reason) (rate(unskew_widened_statements_total[5m])) > 1
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "Frequent statements conflict with every table: {{ $labels.reason }}."

      - alert: UnskewCertifierAtMemoryLimit
        expr: rate(unskew_certifier_merged_transactions_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The certifier is merging footprints. End long transactions or raise unskew_memory_limit.

      # A rolling deploy makes two changes.
      - alert: UnskewModeFlapping
        expr: sum without (mode) (increase(unskew_mode_changes_total[15m])) > 6
        labels:
          severity: warning
        annotations:
          summary: The mode keeps changing. Look for short-lived processes, or set unskew_mode.
