# Alerts for services that run with --admin. VpecDown expects their scrape job to be named vpec.
groups:
  - name: vpec
    rules:
      - alert: VpecPathLying
        # The state covers lies told before the first scrape, which the counter's rise would miss.
        expr: >-
          increase(vpec_path_lies_total[15m]) > 0
          or max without (state) (vpec_path_state{state="lying"}) == 1
        labels:
          severity: critical
        annotations:
          summary: "Path {{ $labels.path }} of {{ $labels.instance }} is lying"
          description: "It sent data that was proved false. Rebuild its relay, and give it new keys."

      - alert: VpecPathSuspected
        expr: increase(vpec_path_suspicions_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Path {{ $labels.path }} of {{ $labels.instance }} may be lying"
          description: "It or another suspected path sent a forgery. Check the relays of all of them."

      - alert: VpecUnprotected
        expr: increase(vpec_unprotected_blocks_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Blocks went unprotected at {{ $labels.instance }}"
          description: "They lacked a path, and were not audited. Its log says why."

      - alert: VpecNoRedundancy
        # With T = 0 there never was any.
        expr: vpec_spare_paths == 0 and vpec_tolerated_paths > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has no redundancy left"
          description: "One more faulty path will stop its transfers. `vpec status` shows which are out."

      - alert: VpecTooManyPathsOut
        expr: vpec_healthy == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has more than T paths out"
          description: "Its transfers wait or fail. `vpec status` shows which paths are out."

      - alert: VpecNotDelivering
        expr: vpec_delivering == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is not delivering"
          description: "Its latest transfer failed, and none has ended whole since. Its log says why."

      - alert: VpecTransfersFailing
        # This also finds one sender or file that fails among many that do not.
        expr: increase(vpec_transfers_failed_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Transfers have failed at {{ $labels.instance }}"
          description: "At least one did in the last 15 minutes. Its log says why."

      - alert: VpecBacklogStuck
        expr: vpec_backlog_seconds > 3600
        labels:
          severity: warning
        annotations:
          summary: "A file has waited over an hour at {{ $labels.instance }}"
          description: "It is unreadable, still open or refused, or the paths are too slow. See the log."

      - alert: VpecNothingDelivered
        # The time is 0 after a start, so look back beyond it, and give a new service its first day.
        expr: >-
          time() - max_over_time(vpec_last_success_timestamp_seconds[25h]) > 25 * 3600
          and vpec_last_success_timestamp_seconds offset 25h
          and vpec_last_success_timestamp_seconds
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has delivered nothing for over a day"
          description: "If files come less often than daily, lengthen the times in this rule."

      - alert: VpecDown
        expr: up{job="vpec"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: "While it is down, no other alert about it can fire."
