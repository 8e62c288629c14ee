# Nodes that share a PostgreSQL journal all report its gauges, so those are combined with max, not sum.
groups:
  - name: postern
    rules:
      - alert: PosternDown
        expr: up{job="postern"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped, so senders may be failing too."

      - alert: PosternCannotStore
        expr: postern_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot store events. `postern status` says why."

      - alert: PosternJournalNearlyFull
        expr: max by (job) (postern_journal_undelivered_bytes / postern_journal_max_size_bytes) > 0.8
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Undelivered events take over 80% of max_size. Deliver or cancel them, or raise it."

      - alert: PosternJournalDamaged
        expr: increase(postern_journal_damaged_records_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} found damaged records. Check its log and its disk."

      - alert: PosternJournalSlow
        expr: histogram_quantile(0.99, rate(postern_journal_sync_seconds_bucket[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Writes on {{ $labels.instance }} take over a second, and every sender waits for one."

      - alert: PosternDeliveriesDied
        expr: sum by (job, upstream) (increase(postern_attempts_total{outcome="dead"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Deliveries died. See `postern events --upstream {{ $labels.upstream }} --status dead`."

      - alert: PosternUpstreamDown
        expr: min by (job, upstream) (postern_breaker_state{state="closed"}) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.upstream }} keeps failing. Its events wait in the journal."

      - alert: PosternBacklogOld
        expr: max by (job, upstream) (postern_backlog_age_seconds unless postern_paused == 1) > 900
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "An event has waited over 15 minutes for {{ $labels.upstream }}."

      - alert: PosternUpstreamLeftPaused
        expr: max by (job, upstream) (postern_paused) == 1
        for: 4h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.upstream }} has been paused for four hours."

      - alert: PosternSignaturesFailing
        expr: |
          sum by (job, route) (increase(postern_requests_total{outcome="unverified"}[15m])) > 10
          unless
          sum by (job, route) (increase(postern_requests_total{outcome=~"accepted|duplicate|ignored"}[15m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No request to {{ $labels.route }} passes verification. Has its secret changed?"

      - alert: PosternRefusingEvents
        expr: |
          sum by (job, route, outcome) (
            increase(postern_requests_total{route!="", outcome=~"invalid|too_large|rate_limited|unavailable"}[10m])
          ) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.route }} keeps refusing requests as {{ $labels.outcome }}."

      - alert: PosternCertificateExpiring
        expr: postern_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The certificate for {{ $labels.name }} expires within 14 days."

      - alert: PosternConfigRefused
        expr: increase(postern_reloads_total{outcome="refused"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused a changed config and would not start with it. Run `postern check`."
