groups:
- name: lanekeeper
  rules:
  - alert: LanekeeperDown
    expr: absent(lanekeeper_store_up == 1)
    for: 2m
    labels: {severity: critical}
    annotations:
      summary: No replica can reach the store. New sockets are refused and none can be cut.
  - alert: LanekeeperCutPending
    expr: max(lanekeeper_pending_cuts) > 0
    for: 2m
    labels: {severity: critical}
    annotations:
      summary: A cut is not confirmed. `lanekeeper sessions` shows it as closing, and `lanekeeper cut` says why.
  - alert: LanekeeperCannotAdmit
    expr: |
      sum(rate(lanekeeper_decisions_total{reason=~"NO_LANE|STORE_UNAVAILABLE"}[5m]))
        / sum(rate(lanekeeper_decisions_total[5m])) > 0.05
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: Over 5% of upgrades get 503.
  - alert: LanekeeperUpdateRejected
    expr: sum(increase(lanekeeper_xds_nacks_total[15m])) > 0
    labels: {severity: warning}
    annotations:
      summary: A sidecar rejected its configuration. `lanekeeper sidecars` shows Envoy's message.
  - alert: LanekeeperCheckSlow
    expr: histogram_quantile(0.99, sum by (le) (rate(lanekeeper_check_duration_seconds_bucket[5m]))) > 0.5
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: One upgrade in a hundred waits over 500 ms for Check.
  - alert: LanekeeperTicketsMisused
    expr: sum(increase(lanekeeper_decisions_total{reason=~"TICKET_REPLAYED|WRONG_TENANT"}[10m])) > 20
    labels: {severity: warning}
    annotations:
      summary: Real tickets are being replayed or misdirected. See `lanekeeper audit --action refuse`.
  - alert: LanekeeperAuditStreamLosing
    expr: sum(increase(lanekeeper_audit_stream_dropped_total[15m])) > 0
    labels: {severity: warning}
    annotations:
      summary: The audit stream's reader is too slow. The store still has the events.
