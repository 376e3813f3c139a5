# promtool test rules throttled.rules.test.yml
# Each alert must fire for the instance "bad", and for no other.
rule_files:
  - throttled.rules.yml

tests:
  - interval: 1m
    input_series:
      - series: 'up{instance="bad", job="throttled"}'
        values: 1 0x40
      - series: 'up{instance="restarting", job="throttled"}'
        values: 1x29 0
      - series: 'up{instance="other", job="node"}'
        values: 0x40
    alert_rule_test:
      - alertname: ThrottledDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: critical, job: throttled }
            exp_annotations:
              summary: "throttled does not answer, so mail may be flowing without limits"
              description: "Run `throttlectl doctor`."

  - interval: 1m
    input_series:
      - series: 'throttled_store_up{instance="bad"}'
        values: 1 0x40
      - series: 'throttled_store_up{instance="brief"}'
        values: 1x29 0
    alert_rule_test:
      - alertname: ThrottledStoreDegraded
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "Counts are neither shared nor saved"
              description: "`throttlectl status` gives the store's error."

  - interval: 1m
    input_series:
      - series: 'throttled_store_errors_total{instance="bad"}'
        values: 0+1x40
      - series: 'throttled_store_up{instance="bad"}'
        values: 1x40
      - series: 'throttled_store_errors_total{instance="once"}'
        values: 0x24 1x15
      - series: 'throttled_store_up{instance="once"}'
        values: 1x40
      - series: 'throttled_store_errors_total{instance="down"}'
        values: 0+1x40
      - series: 'throttled_store_up{instance="down"}'
        values: 0x40
    alert_rule_test:
      - alertname: ThrottledStoreErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "The store keeps failing and coming back"
              description: "The daemon's log names each failure."

  - interval: 1m
    input_series:
      - series: 'throttled_config_ok{instance="bad"}'
        values: 1 0x40
      - series: 'throttled_config_ok{instance="editing"}'
        values: 1x27 0x2
    alert_rule_test:
      - alertname: ThrottledConfigNotInForce
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "A reload failed or a map is broken, and the old rules still apply"
              description: "Run `throttlectl check`, then `throttlectl reload`."

  - interval: 1m
    input_series:
      - series: 'throttled_live_keys{instance="bad"}'
        values: 95x40
      - series: 'throttled_max_keys{instance="bad"}'
        values: 100x40
      - series: 'throttled_live_keys{instance="roomy"}'
        values: 85x40
      - series: 'throttled_max_keys{instance="roomy"}'
        values: 100x40
    alert_rule_test:
      - alertname: ThrottledKeysNearlyFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "Over 90% of max_keys is in use"
              description: "Raise max_keys and reload."

  - interval: 1m
    input_series:
      - series: 'throttled_keys_dropped_total{instance="bad"}'
        values: 0x24 7x15
      - series: 'throttled_keys_dropped_total{instance="long_ago"}'
        values: 0 7x40
    alert_rule_test:
      - alertname: ThrottledKeysDropped
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "Keys are forgotten, so limits are looser than set"
              description: "Raise max_keys and reload."

  - interval: 1m
    input_series:
      - series: 'throttled_decision_seconds_bucket{instance="bad", le="0.1"}'
        values: 0+900x40
      - series: 'throttled_decision_seconds_bucket{instance="bad", le="0.25"}'
        values: 0+1000x40
      - series: 'throttled_decision_seconds_bucket{instance="bad", le="+Inf"}'
        values: 0+1000x40
      - series: 'throttled_decision_seconds_bucket{instance="quick", le="0.1"}'
        values: 0+995x40
      - series: 'throttled_decision_seconds_bucket{instance="quick", le="0.25"}'
        values: 0+1000x40
      - series: 'throttled_decision_seconds_bucket{instance="quick", le="+Inf"}'
        values: 0+1000x40
    alert_rule_test:
      - alertname: ThrottledSlowDecisions
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "Decisions are slow, and workers give up after 250 ms"
              description: "Look at the store's latency and the host's load."

  - interval: 1m
    input_series:
      - series: 'throttled_decisions_total{instance="bad", throttle="outbound", action="allow", shadow="false"}'
        values: 0+60x40
      - series: 'throttled_decisions_total{instance="bad", throttle="outbound", action="defer", shadow="false"}'
        values: 0+60x40
      - series: 'throttled_decisions_total{instance="busy", throttle="outbound", action="allow", shadow="false"}'
        values: 0+600x40
      - series: 'throttled_decisions_total{instance="busy", throttle="outbound", action="defer", shadow="false"}'
        values: 0+60x40
      - series: 'throttled_decisions_total{instance="quiet", throttle="outbound", action="defer", shadow="false"}'
        values: 0+1x40
      - series: 'throttled_decisions_total{instance="shadow", throttle="outbound", action="defer", shadow="true"}'
        values: 0+60x40
    alert_rule_test:
      - alertname: ThrottledRefusingMuch
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning, throttle: outbound }
            exp_annotations:
              summary: "The throttle outbound refuses over a quarter of its events"
              description: "`throttlectl list --over` shows whether it is one stolen account or a limit that is too low."

  - interval: 1m
    input_series:
      - series: 'throttled_webhook_failures_total{instance="bad"}'
        values: 0x24 1x15
      - series: 'throttled_webhook_failures_total{instance="long_ago"}'
        values: 0 1x40
    alert_rule_test:
      - alertname: ThrottledWebhookFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "Alerts do not reach the webhook"
              description: "They are still in the daemon's log, as is the cause."

  - interval: 1m
    input_series:
      - series: 'throttled_alert_mail_failures_total{instance="bad"}'
        values: 0x24 1x15
      - series: 'throttled_alert_mail_failures_total{instance="long_ago"}'
        values: 0 1x40
      - series: 'throttled_limits_from_up{instance="bad"}'
        values: 1x15 0x25
      - series: 'throttled_limits_from_up{instance="brief"}'
        values: 1x25 0x15
    alert_rule_test:
      - alertname: ThrottledAlertMailFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "Alerts cannot be mailed"
              description: "They are still in the daemon's log, as is the cause."
      - alertname: ThrottledLimitsSourceFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "A limits_from cannot be read, so changes of plan do not apply"
              description: "`throttlectl status` says which, and why."

  - interval: 1m
    input_series:
      - series: 'throttled_oldest_queued_seconds{instance="bad"}'
        values: 86000+60x40
      - series: 'throttled_oldest_queued_seconds{instance="newsletter"}'
        values: 18000+60x40
    alert_rule_test:
      - alertname: ThrottledMailWaitingLong
        eval_time: 30m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "A queued message has waited for more than a day"
              description: "`throttlectl held` shows whose it is and why, and `throttlectl doctor` whether the timer runs."
