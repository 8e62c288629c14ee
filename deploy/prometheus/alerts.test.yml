# Run with: promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a node that stays down
    interval: 1m
    input_series:
      - series: up{job="postern",instance="a"}
        values: 1 0 1 0x10
    alert_rule_test:
      - { alertname: PosternDown, eval_time: 2m, exp_alerts: [] }
      - alertname: PosternDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: postern, instance: a, severity: critical }
            exp_annotations:
              summary: "a cannot be scraped, so senders may be failing too."

  - name: a node that stays unready
    interval: 1m
    input_series:
      - series: postern_ready{job="postern",instance="a"}
        values: 1 0 1 0x10
    alert_rule_test:
      - { alertname: PosternCannotStore, eval_time: 2m, exp_alerts: [] }
      - alertname: PosternCannotStore
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: postern, instance: a, severity: critical }
            exp_annotations:
              summary: "a cannot store events. `postern status` says why."

  - name: undelivered events fill the journal, while delivered ones may
    interval: 1m
    input_series:
      - series: postern_journal_size_bytes{job="postern",instance="a"}
        values: 99x30
      - series: postern_journal_undelivered_bytes{job="postern",instance="a"}
        values: 10x10 85x20
      - series: postern_journal_max_size_bytes{job="postern",instance="a"}
        values: 100x30
    alert_rule_test:
      - { alertname: PosternJournalNearlyFull, eval_time: 10m, exp_alerts: [] }
      - alertname: PosternJournalNearlyFull
        eval_time: 17m
        exp_alerts:
          - exp_labels: { job: postern, severity: critical }
            exp_annotations:
              summary: "Undelivered events take over 80% of max_size. Deliver or cancel them, or raise it."

  - name: a damaged record
    interval: 1m
    input_series:
      - series: postern_journal_damaged_records_total{job="postern",instance="a"}
        values: 0x5 1x5
    alert_rule_test:
      - { alertname: PosternJournalDamaged, eval_time: 5m, exp_alerts: [] }
      - alertname: PosternJournalDamaged
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: postern, instance: a, severity: critical }
            exp_annotations:
              summary: "a found damaged records. Check its log and its disk."

  - name: writes that turn slow
    interval: 1m
    input_series:
      - series: postern_journal_sync_seconds_bucket{job="postern",instance="a",le="1"}
        values: 0+60x15 900x20
      - series: postern_journal_sync_seconds_bucket{job="postern",instance="a",le="5"}
        values: 0+60x35
      - series: postern_journal_sync_seconds_bucket{job="postern",instance="a",le="+Inf"}
        values: 0+60x35
    alert_rule_test:
      - { alertname: PosternJournalSlow, eval_time: 20m, exp_alerts: [] }
      - alertname: PosternJournalSlow
        eval_time: 30m
        exp_alerts:
          - exp_labels: { job: postern, instance: a, severity: warning }
            exp_annotations:
              summary: "Writes on a take over a second, and every sender waits for one."

  - name: a delivery that dies, but not one that is retried
    interval: 1m
    input_series:
      - series: postern_attempts_total{job="postern",instance="a",upstream="billing",outcome="dead"}
        values: 0x5 1x5
      - series: postern_attempts_total{job="postern",instance="a",upstream="ci",outcome="retry"}
        values: 0+5x10
    alert_rule_test:
      - { alertname: PosternDeliveriesDied, eval_time: 5m, exp_alerts: [] }
      - alertname: PosternDeliveriesDied
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: postern, upstream: billing, severity: warning }
            exp_annotations:
              summary: "Deliveries died. See `postern events --upstream billing --status dead`."

  - name: a breaker that stays open on one of two nodes
    interval: 1m
    input_series:
      - series: postern_breaker_state{job="postern",instance="a",upstream="billing",state="closed"}
        values: 1 0x10
      - series: postern_breaker_state{job="postern",instance="b",upstream="billing",state="closed"}
        values: 1x11
      - series: postern_breaker_state{job="postern",instance="a",upstream="ci",state="open"}
        values: 0x11
    alert_rule_test:
      - { alertname: PosternUpstreamDown, eval_time: 4m, exp_alerts: [] }
      - alertname: PosternUpstreamDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: postern, upstream: billing, severity: warning }
            exp_annotations:
              summary: "billing keeps failing. Its events wait in the journal."

  - name: an old backlog, unless its upstream is paused
    interval: 1m
    input_series:
      - series: postern_backlog_age_seconds{job="postern",instance="a",upstream="billing"}
        values: 0+60x30
      - series: postern_paused{job="postern",instance="a",upstream="billing"}
        values: 0x30
      - series: postern_backlog_age_seconds{job="postern",instance="a",upstream="ci"}
        values: 0+60x30
      - series: postern_paused{job="postern",instance="a",upstream="ci"}
        values: 1x30
    alert_rule_test:
      - { alertname: PosternBacklogOld, eval_time: 15m, exp_alerts: [] }
      - alertname: PosternBacklogOld
        eval_time: 22m
        exp_alerts:
          - exp_labels: { job: postern, upstream: billing, severity: warning }
            exp_annotations:
              summary: "An event has waited over 15 minutes for billing."

  - name: a forgotten pause
    interval: 1m
    input_series:
      - series: postern_paused{job="postern",instance="a",upstream="billing"}
        values: 1x250
    alert_rule_test:
      - { alertname: PosternUpstreamLeftPaused, eval_time: 3h, exp_alerts: [] }
      - alertname: PosternUpstreamLeftPaused
        eval_time: 245m
        exp_alerts:
          - exp_labels: { job: postern, upstream: billing, severity: warning }
            exp_annotations:
              summary: "billing has been paused for four hours."

  - name: bad signatures, unless good ones arrive too
    interval: 1m
    input_series:
      - series: postern_requests_total{job="postern",instance="a",route="stripe",outcome="unverified"}
        values: 0+5x20
      - series: postern_requests_total{job="postern",instance="a",route="stripe",outcome="accepted"}
        values: 7x20
      - series: postern_requests_total{job="postern",instance="a",route="github",outcome="unverified"}
        values: 0+5x20
      - series: postern_requests_total{job="postern",instance="a",route="github",outcome="accepted"}
        values: 0+1x20
    alert_rule_test:
      - { alertname: PosternSignaturesFailing, eval_time: 2m, exp_alerts: [] }
      - alertname: PosternSignaturesFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { job: postern, route: stripe, severity: critical }
            exp_annotations:
              summary: "No request to stripe passes verification. Has its secret changed?"

  - name: lasting refusals, but not a single one
    interval: 1m
    input_series:
      - series: postern_requests_total{job="postern",instance="a",route="stripe",outcome="too_large"}
        values: 0+1x20
      - series: postern_requests_total{job="postern",instance="a",route="stripe",outcome="invalid"}
        values: 0 1x19
    alert_rule_test:
      - { alertname: PosternRefusingEvents, eval_time: 10m, exp_alerts: [] }
      - alertname: PosternRefusingEvents
        eval_time: 18m
        exp_alerts:
          - exp_labels: { job: postern, route: stripe, outcome: too_large, severity: warning }
            exp_annotations:
              summary: "stripe keeps refusing requests as too_large."

  - name: a certificate that comes within 14 days of its end
    interval: 1m
    input_series:
      - series: postern_certificate_expiry_timestamp_seconds{job="postern",instance="a",listener="server",name="hooks.example.com"}
        values: 1215000x160
    alert_rule_test:
      - { alertname: PosternCertificateExpiring, eval_time: 80m, exp_alerts: [] }
      - alertname: PosternCertificateExpiring
        eval_time: 155m
        exp_alerts:
          - exp_labels: { job: postern, instance: a, listener: server, name: hooks.example.com, severity: warning }
            exp_annotations:
              summary: "The certificate for hooks.example.com expires within 14 days."

  - name: a refused reload, but not an applied one
    interval: 1m
    input_series:
      - series: postern_reloads_total{job="postern",instance="a",outcome="refused"}
        values: 0x5 1x5
      - series: postern_reloads_total{job="postern",instance="a",outcome="applied"}
        values: 0+1x10
    alert_rule_test:
      - { alertname: PosternConfigRefused, eval_time: 5m, exp_alerts: [] }
      - alertname: PosternConfigRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: postern, instance: a, outcome: refused, severity: warning }
            exp_annotations:
              summary: "a refused a changed config and would not start with it. Run `postern check`."
