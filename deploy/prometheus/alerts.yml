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

      - alert: VpecDown
        expr: up{job="vpec"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: "While it is down, no other alert about it can fire."
