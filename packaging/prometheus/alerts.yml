groups:
  - name: sss
    rules:
      - alert: SssRefusesChanges
        expr: sss_ready == 0
        for: 1m
        annotations:
          summary: "{{ $labels.instance }} cannot store changes. Its /readyz says why."
      - alert: SssLosesEvents
        expr: sss_streams_overrun > 0 or increase(sss_events_lost_total[10m]) > 0 or increase(sss_outbox_lost_events_total[10m]) > 0
        annotations:
          summary: Events are gone that a subscriber was owed. See the lag in `sss-ctl get-subscriptions`.
      - alert: SssDroppedSubscriber
        expr: increase(sss_subscribers_dropped_total[10m]) > 0
        annotations:
          summary: A subscriber timed out. `sss-ctl get-events --msg subscriber-dropped` names it.
      - alert: SssReloadFailed
        expr: sss_reload_failed == 1
        annotations:
          summary: "{{ $labels.instance }} kept its old configuration, and would not start with the new one."
      - alert: SssCertificateExpires
        expr: sss_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        annotations:
          summary: The certificate of {{ $labels.instance }} expires within 30 days.
