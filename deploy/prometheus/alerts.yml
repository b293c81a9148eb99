# A gateway that lacks ipcomp_log_lines_lost_total is too old to list problems, and is judged by its counters.
groups:
  - name: ipcomp
    rules:
      - alert: IpcompGatewayDown
        expr: up{job="ipcomp"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The gateway does not answer.

      - alert: IpcompPeerSilent
        # In transport mode a peer's plain packets are in no counter, so only the gateway can judge.
        expr: >
          ipcomp_problem{kind=~"peer_silent|never_answered|handshake_unanswered|name_unresolved"} == 1
          or rate(ipcomp_inner_bytes_total{direction="tx"}[5m]) > 0
          and ignoring (direction) rate(ipcomp_wire_bytes_total{direction="rx"}[5m]) == 0
          unless on (job, instance) ipcomp_log_lines_lost_total
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The peer is sent packets and sends none back; run "ipcomp probe".

      - alert: IpcompHostUnfit
        expr: ipcomp_problem{kind=~"device_down|routing_failed|lan_overlap|rp_filter|netfilter_refused|forwarding_blocked|reload_failed|looped|totals_not_stored|time_zone"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Something on the gateway's host hinders it; "ipcomp status" gives the cause and the remedy.

      - alert: IpcompSettingsDisagree
        expr: >
          ipcomp_problem{kind=~"unknown_cpi|dictionary_mismatch|wrong_mode|corrupt|wrong_key|duplicate_key|encrypt_mismatch|new_key_mismatch"} == 1
          or rate(ipcomp_dropped_total{reason=~"unknown_cpi|dictionary_mismatch|wrong_mode|corrupt"}[5m]) > 0
          unless on (job, instance) ipcomp_log_lines_lost_total
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The two ends disagree on a CPI, codec, dictionary or mode; the log has the fix.

      - alert: IpcompLinksDisagree
        expr: ipcomp_problem{kind=~"links_unsupported|links_conflict|link_unknown"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The two ends disagree on their links; "ipcomp status" gives the cause and the remedy.

      - alert: IpcompLinkUnfit
        # A link may come and go, so only a long failure counts.
        expr: ipcomp_link_up - ipcomp_link_lossy < 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: A link is down, or loses too many packets; "ipcomp status" shows which one is in use.

      - alert: IpcompDropping
        # Where a peer has a rate, its queue drops packets to slow their senders down, and that is no fault.
        expr: >
          sum without (reason) (
            rate(ipcomp_dropped_total{reason!~"over_quota|not_allowed|isolated"}[5m])
            unless (
              ipcomp_dropped_total{direction="tx",reason=~"congestion|queue_full"}
              and ignoring (direction, reason) ipcomp_queue_rate_bytes_per_second
            )
          )
          > 0.05 * sum without (outcome) (rate(ipcomp_packets_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of a peer's packets are dropped; "ipcomp status" gives the reasons.

      - alert: IpcompNotSaving
        expr: >
          sum without (direction) (rate(ipcomp_inner_bytes_total[1h]))
          < (sum without (direction) (rate(ipcomp_wire_bytes_total[1h])) > 1000)
        for: 1h
        labels: { severity: info }
        annotations:
          summary: The tunnel costs more than it saves; see its services in "ipcomp status".

      - alert: IpcompQuotaLow
        expr: ipcomp_problem{kind="quota_low"} == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: A quota is nearly spent, or will be before its reset; "ipcomp usage" shows who spends it.

      - alert: IpcompQuotaSpent
        expr: ipcomp_problem{kind="quota_spent"} == 1
        labels: { severity: critical }
        annotations:
          summary: A quota is spent; "ipcomp status" says what follows from that, and when it is reset.
