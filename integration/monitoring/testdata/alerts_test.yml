# For promtool test rules. Each alert has a series that must fire and one that must not.
rule_files:
  - ../../../metrics/alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'unskew_unknown_commits_total{job="bad"}', values: 0x5 1x30}
      - {series: 'unskew_unknown_commits_total{job="good"}', values: 3x36}
    alert_rule_test:
      - alertname: UnskewUnknownCommit
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: bad, severity: critical}
            exp_annotations: {summary: A commit got no answer. Find out whether it happened.}
      - {alertname: UnskewUnknownCommit, eval_time: 30m, exp_alerts: []}

  - interval: 1m
    input_series:
      - {series: 'unskew_mode{job="bad", mode="observe"}', values: 1x70}
      - {series: 'unskew_mode{job="good", mode="observe"}', values: 0x70}
      - {series: 'unskew_mode{job="good", mode="process"}', values: 1x70}
    alert_rule_test:
      - {alertname: UnskewNotProtecting, eval_time: 30m, exp_alerts: []}
      - alertname: UnskewNotProtecting
        eval_time: 65m
        exp_alerts:
          - exp_labels: {job: bad, mode: observe, severity: warning}
            exp_annotations: {summary: "The handle is in observe mode, which protects nothing."}

  - interval: 1m
    input_series:
      - {series: 'unskew_commits_total{job="app", transaction="starved"}', values: 0x20}
      - {series: 'unskew_aborts_total{job="app", transaction="starved", cause="dangerous_structure"}', values: 0+120x20}
      - {series: 'unskew_commits_total{job="app", transaction="busy"}', values: 0+6000x20}
      - {series: 'unskew_aborts_total{job="app", transaction="busy", cause="concurrent_write"}', values: 0+600x20}
      - {series: 'unskew_aborts_total{job="app", transaction="busy", cause="rollback"}', values: 0+6000x20}
      - {series: 'unskew_commits_total{job="app", transaction="rare"}', values: 0+1x20}
      - {series: 'unskew_aborts_total{job="app", transaction="rare", cause="deadlock"}', values: 0+1x20}
    alert_rule_test:
      - alertname: UnskewManyConflicts
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: app, transaction: starved, severity: warning}
            exp_annotations: {summary: starved keeps losing conflicts.}

  - interval: 1m
    input_series:
      - {series: 'unskew_queue_wait_seconds_bucket{job="bad", le="0.25"}', values: 0+50x20}
      - {series: 'unskew_queue_wait_seconds_bucket{job="bad", le="1"}', values: 0+100x20}
      - {series: 'unskew_queue_wait_seconds_bucket{job="bad", le="+Inf"}', values: 0+100x20}
      - {series: 'unskew_queue_wait_seconds_bucket{job="good", le="0.25"}', values: 0+99x20}
      - {series: 'unskew_queue_wait_seconds_bucket{job="good", le="1"}', values: 0+100x20}
      - {series: 'unskew_queue_wait_seconds_bucket{job="good", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - alertname: UnskewLongQueueWaits
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations: {summary: One wait in ten is over 250 ms. Look for a slow transaction on a contended key.}

  - interval: 1m
    input_series:
      - {series: 'unskew_widened_statements_total{job="bad", statement="SELECT f()", reason="dynamic SQL"}', values: 0+600x25}
      - {series: 'unskew_widened_statements_total{job="good", statement="SELECT f()", reason="dynamic SQL"}', values: 0+1x25}
    alert_rule_test:
      - alertname: UnskewWidenedStatements
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: bad, reason: dynamic SQL, severity: info}
            exp_annotations: {summary: "Frequent statements conflict with every table: dynamic SQL."}

  - interval: 1m
    input_series:
      - {series: 'unskew_certifier_merged_transactions_total{job="bad"}', values: 0+10x20}
      - {series: 'unskew_certifier_merged_transactions_total{job="good"}', values: 0x15 500x5}
    alert_rule_test:
      - alertname: UnskewCertifierAtMemoryLimit
        eval_time: 18m
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations: {summary: The certifier is merging footprints. End long transactions or raise unskew_memory_limit.}

  - interval: 1m
    input_series:
      - {series: 'unskew_mode_changes_total{job="bad", mode="process"}', values: 0+1x15}
      - {series: 'unskew_mode_changes_total{job="bad", mode="native"}', values: 0+1x15}
      - {series: 'unskew_mode_changes_total{job="good", mode="process"}', values: 0x9 1x5}
      - {series: 'unskew_mode_changes_total{job="good", mode="native"}', values: 0x7 1x7}
    alert_rule_test:
      - alertname: UnskewModeFlapping
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations: {summary: "The mode keeps changing. Look for short-lived processes, or set unskew_mode."}
