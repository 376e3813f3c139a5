# Alert rules for throttled. ThrottledDown expects the scrape job to be named "throttled".
groups:
  - name: throttled
    rules:
      - alert: ThrottledDown
        expr: up{job="throttled"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "throttled does not answer, so mail may be flowing without limits"
          description: "Run `throttlectl doctor`."

      - alert: ThrottledStoreDegraded
        expr: throttled_store_up == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Counts are neither shared nor saved"
          description: "`throttlectl status` gives the store's error."

      - alert: ThrottledStoreErrors
        expr: increase(throttled_store_errors_total[15m]) > 3 and throttled_store_up == 1
        labels:
          severity: warning
        annotations:
          summary: "The store keeps failing and coming back"
          description: "The daemon's log names each failure."

      - alert: ThrottledConfigNotInForce
        expr: throttled_config_ok == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A reload failed or a map is broken, and the old rules still apply"
          description: "Run `throttlectl check`, then `throttlectl reload`."

      - alert: ThrottledKeysNearlyFull
        expr: throttled_live_keys / throttled_max_keys > 0.9
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Over 90% of max_keys is in use"
          description: "Raise max_keys and reload."

      - alert: ThrottledKeysDropped
        expr: increase(throttled_keys_dropped_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Keys are forgotten, so limits are looser than set"
          description: "Raise max_keys and reload."

      - alert: ThrottledSlowDecisions
        expr: histogram_quantile(0.99, rate(throttled_decision_seconds_bucket[5m])) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Decisions are slow, and workers give up after 250 ms"
          description: "Look at the store's latency and the host's load."

      - alert: ThrottledRefusingMuch
        expr: |
          sum without (action, shadow) (rate(throttled_decisions_total{action=~"defer|reject", shadow="false"}[15m])) > 0.1
          and
          sum without (action, shadow) (rate(throttled_decisions_total{action=~"defer|reject", shadow="false"}[15m]))
            / sum without (action, shadow) (rate(throttled_decisions_total[15m])) > 0.25
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The throttle {{ $labels.throttle }} refuses over a quarter of its events"
          description: "`throttlectl list --over` shows whether it is one stolen account or a limit that is too low."

      - alert: ThrottledWebhookFailing
        expr: increase(throttled_webhook_failures_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Alerts do not reach the webhook"
          description: "They are still in the daemon's log, as is the cause."

      - alert: ThrottledAlertMailFailing
        expr: increase(throttled_alert_mail_failures_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Alerts cannot be mailed"
          description: "They are still in the daemon's log, as is the cause."

      - alert: ThrottledLimitsSourceFailing
        expr: throttled_limits_from_up == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "A limits_from cannot be read, so changes of plan do not apply"
          description: "`throttlectl status` says which, and why."

      - alert: ThrottledMailWaitingLong
        expr: throttled_oldest_queued_seconds > 86400
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A queued message has waited for more than a day"
          description: "`throttlectl held` shows whose it is and why, and `throttlectl doctor` whether the timer runs."
