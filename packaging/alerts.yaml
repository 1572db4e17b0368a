# Example Prometheus rules. They expect a scrape job named lispms.
groups:
  - name: lispms
    rules:
      - alert: LispmsDown
        expr: up{job="lispms"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
      - alert: LispmsNotReady
        expr: lispms_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is still loading its state"
      - alert: LispmsPrefixesLost
        expr: lispms_prefixes < 0.7 * (lispms_prefixes offset 10m > 100)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost over 30% of its prefixes in 10 minutes"
          description: Run `lispms show history --kind expired,revoked` and `lispms show sessions --closed`.
      - alert: LispmsOverloaded
        expr: rate(lispms_drops_total{reason=~"receive_buffer_full|control_queue_full|send_queue_full|send_failed"}[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping datagrams: {{ $labels.reason }}"
      - alert: LispmsRegistrationsRefused
        expr: rate(lispms_records_refused_total{reason!="cleared"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing registrations: {{ $labels.reason }}"
          description: Run `lispms show refusals`.
      - alert: LispmsConnectionsRefused
        expr: rate(lispms_drops_total{reason=~"not_authenticated|no_r_bit|too_many_sessions|no_descriptors|too_many_admissions"}[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing sessions: {{ $labels.reason }}"
          description: Run `lispms show refusals`.
      - alert: LispmsSessionsFailing
        expr: increase(lispms_sessions_closed_total{reason!~"closed_by_peer|cleared|shutdown"}[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "Sessions with {{ $labels.instance }} keep ending: {{ $labels.reason }}"
          description: Run `lispms show sessions --closed`.
      - alert: LispmsHostConflict
        expr: rate(lispms_conflicts_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Two ETRs of {{ $labels.instance }} keep claiming one host"
          description: Run `lispms show history --kind conflict`.
      - alert: LispmsSubscribersDropped
        expr: increase(lispms_subscriptions_ended_total{reason=~"silent|removal_limit|journal_overrun"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has given up on a subscriber: {{ $labels.reason }}"
          description: Run `lispms show subscriptions`.
