groups:
  - name: sss
    rules:
      - alert: SssDown
        # A daemon is known by its job, or under any other job by what it has reported before.
        expr: up{job="sss"} == 0 or (up == 0 and on (job, instance) last_over_time(sss_build_info[7d]))
        for: 1m
        annotations:
          summary: "{{ $labels.instance }} does not answer. The last line of its log says why."
      - alert: SssRefusesChanges
        expr: sss_ready == 0
        for: 1m
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."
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
      - alert: SssEtcdCertificateExpires
        expr: sss_etcd_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        annotations:
          summary: The certificate that {{ $labels.instance }} shows to etcd expires within 30 days. A new one takes a restart.
      - alert: SssCannotCompactEtcd
        # It is tried only once for each snapshot, which may be hours apart.
        expr: increase(sss_etcd_compaction_failures_total[6h]) > 0
        annotations:
          summary: "{{ $labels.instance }} could not compact etcd's history, so etcd may grow to its quota. Its log says why."
      - alert: SssGatewayRefusesSenders
        # Most senders drop what is refused, and tell nobody.
        expr: increase(sss_gateway_refused_posts_total[10m]) > 0
        annotations:
          summary: "{{ $labels.instance }} has refused what somebody posted. Its log has the sender and the cause."
      - alert: SssGatewayZoneIsStale
        expr: sss_gateway_zone_age_seconds > 120
        annotations:
          summary: "{{ $labels.instance }} cannot reach the directory, so its DNS answers may be out of date."
