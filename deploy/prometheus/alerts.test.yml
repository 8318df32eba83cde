# Run with `promtool test rules alerts.test.yml`.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: one lie names its path and no other, and the alert clears
    interval: 1m
    input_series:
      - { series: 'vpec_path_lies_total{instance="r",path="1"}', values: "0x30" }
      - { series: 'vpec_path_lies_total{instance="r",path="2"}', values: "0x4 1x25" }
      - { series: 'vpec_path_state{instance="r",path="1",state="lying"}', values: "0x30" }
      - { series: 'vpec_path_state{instance="r",path="1",state="up"}', values: "1x30" }
      - { series: 'vpec_path_state{instance="r",path="2",state="lying"}', values: "0x4 1 0x24" }
    alert_rule_test:
      - { eval_time: 4m, alertname: VpecPathLying }
      - eval_time: 5m
        alertname: VpecPathLying
        exp_alerts: &path_2_lies
          - exp_labels: { severity: critical, instance: r, path: "2" }
            exp_annotations:
              summary: Path 2 of r is lying
              description: It sent data that was proved false. Rebuild its relay, and give it new keys.
      - { eval_time: 15m, alertname: VpecPathLying, exp_alerts: *path_2_lies }
      - { eval_time: 25m, alertname: VpecPathLying }

  - name: a lie before the first scrape counts
    interval: 1m
    input_series:
      - { series: 'vpec_path_lies_total{instance="r",path="2"}', values: "7x2" }
      - { series: 'vpec_path_state{instance="r",path="2",state="lying"}', values: "1x2" }
    alert_rule_test:
      - { eval_time: 1m, alertname: VpecPathLying, exp_alerts: *path_2_lies }

  - name: a restart that resets the counter is no lie
    interval: 1m
    input_series:
      - { series: 'vpec_path_lies_total{instance="r",path="2"}', values: "7x4 0x5" }
    alert_rule_test:
      - { eval_time: 8m, alertname: VpecPathLying }

  - name: a suspicion warns
    interval: 1m
    input_series:
      - { series: 'vpec_path_suspicions_total{instance="r",path="1"}', values: "0 0 3" }
    alert_rule_test:
      - { eval_time: 1m, alertname: VpecPathSuspected }
      - eval_time: 2m
        alertname: VpecPathSuspected
        exp_alerts:
          - exp_labels: { severity: warning, instance: r, path: "1" }
            exp_annotations:
              summary: Path 1 of r may be lying
              description: It or another suspected path sent a forgery. Check the relays of all of them.

  - name: an unprotected block warns
    interval: 1m
    input_series:
      - { series: 'vpec_unprotected_blocks_total{instance="r"}', values: "0 0 3" }
    alert_rule_test:
      - { eval_time: 1m, alertname: VpecUnprotected }
      - eval_time: 2m
        alertname: VpecUnprotected
        exp_alerts:
          - exp_labels: { severity: warning, instance: r }
            exp_annotations:
              summary: Blocks went unprotected at r
              description: They lacked a path, and were not audited. Its log says why.

  - name: no redundancy warns if it lasts, and only where there was some
    interval: 1m
    input_series:
      - { series: 'vpec_spare_paths{instance="r"}', values: "1 0 0 1 0x10" }
      - { series: 'vpec_tolerated_paths{instance="r"}', values: "1x14" }
      - { series: 'vpec_spare_paths{instance="striped"}', values: "0x14" }
      - { series: 'vpec_tolerated_paths{instance="striped"}', values: "0x14" }
    alert_rule_test:
      - { eval_time: 8m, alertname: VpecNoRedundancy }
      - eval_time: 9m
        alertname: VpecNoRedundancy
        exp_alerts:
          - exp_labels: { severity: warning, instance: r }
            exp_annotations:
              summary: r has no redundancy left
              description: One more faulty path will stop its transfers. `vpec status` shows which are out.

  - name: too many paths out, and then no answer
    interval: 1m
    input_series:
      - { series: 'vpec_healthy{instance="r"}', values: "1 0 0 stale" }
      - { series: 'up{job="vpec",instance="r"}', values: "1 1 1 0 0 0" }
      - { series: 'up{job="other",instance="o"}', values: "0x5" }
    alert_rule_test:
      - { eval_time: 1m, alertname: VpecTooManyPathsOut }
      - eval_time: 2m
        alertname: VpecTooManyPathsOut
        exp_alerts:
          - exp_labels: { severity: critical, instance: r }
            exp_annotations:
              summary: r has more than T paths out
              description: Its transfers wait or fail. `vpec status` shows which paths are out.
      - { eval_time: 4m, alertname: VpecDown }
      - eval_time: 5m
        alertname: VpecDown
        exp_alerts:
          - exp_labels: { severity: critical, job: vpec, instance: r }
            exp_annotations:
              summary: r does not answer
              description: While it is down, no other alert about it can fire.

  - name: a healthy receiver whose transfers fail, until it is mended
    interval: 1m
    input_series:
      - { series: 'vpec_healthy{instance="r"}', values: "1x30" }
      - { series: 'vpec_delivering{instance="r"}', values: "1 1 0x7 1x20" }
      - { series: 'vpec_transfers_failed_total{instance="r"}', values: "0 0 1+1x7 8x20" }
    alert_rule_test:
      - { eval_time: 1m, alertname: VpecTransfersFailing }
      - eval_time: 2m
        alertname: VpecTransfersFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: r }
            exp_annotations:
              summary: Transfers have failed at r
              description: At least one did in the last 15 minutes. Its log says why.
      - { eval_time: 6m, alertname: VpecNotDelivering }
      - eval_time: 7m
        alertname: VpecNotDelivering
        exp_alerts:
          - exp_labels: { severity: critical, instance: r }
            exp_annotations:
              summary: r is not delivering
              description: Its latest transfer failed, and none has ended whole since. Its log says why.
      - { eval_time: 10m, alertname: VpecNotDelivering }
      - { eval_time: 26m, alertname: VpecTransfersFailing }

  - name: a file that waits is stuck, and a backlog that moves is not
    interval: 1m
    input_series:
      - { series: 'vpec_backlog_seconds{instance="stuck"}', values: "0+60x70" }
      - { series: 'vpec_backlog_seconds{instance="busy"}', values: "30x70" }
    alert_rule_test:
      - { eval_time: 60m, alertname: VpecBacklogStuck }
      - eval_time: 61m
        alertname: VpecBacklogStuck
        exp_alerts:
          - exp_labels: { severity: warning, instance: stuck }
            exp_annotations:
              summary: A file has waited over an hour at stuck
              description: It is unreadable, still open or refused, or the paths are too slow. See the log.

  - name: a day with no success warns, and a restart or a new service does not
    interval: 5m
    input_series:
      - { series: 'vpec_last_success_timestamp_seconds{instance="quiet"}', values: "0x11 3600x320" }
      - { series: 'vpec_last_success_timestamp_seconds{instance="restarted"}', values: "0+300x300 0x30" }
      - { series: 'vpec_last_success_timestamp_seconds{instance="new"}', values: "_x300 0x30" }
      - { series: 'vpec_last_success_timestamp_seconds{instance="retired"}', values: "0x100 stale" }
    alert_rule_test:
      - { eval_time: 25h50m, alertname: VpecNothingDelivered }
      - eval_time: 26h10m
        alertname: VpecNothingDelivered
        exp_alerts:
          - exp_labels: { severity: warning, instance: quiet }
            exp_annotations:
              summary: quiet has delivered nothing for over a day
              description: If files come less often than daily, lengthen the times in this rule.
