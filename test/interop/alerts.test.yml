# For "promtool test rules": the peers "good", "transport", "offering" and "paced" are well, and each other one has
# the fault in its name. Series without an instance are those of a gateway that lists no problems.
rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="ipcomp",instance="good"}', values: '1x130' }
      - { series: 'up{job="ipcomp",instance="down"}', values: '0x130' }
      - { series: 'ipcomp_inner_bytes_total{peer="good",direction="tx"}', values: '0+900000x130' }
      - { series: 'ipcomp_wire_bytes_total{peer="good",direction="rx"}', values: '0+400000x130' }
      - { series: 'ipcomp_packets_total{peer="good",direction="rx",outcome="plain"}', values: '0+900x130' }
      - { series: 'ipcomp_dropped_total{peer="good",direction="rx",reason="queue_full"}', values: '0+1x130' }
      - { series: 'ipcomp_inner_bytes_total{peer="silent",direction="tx"}', values: '0+900x130' }
      - { series: 'ipcomp_wire_bytes_total{peer="silent",direction="rx"}', values: '0x130' }
      - { series: 'ipcomp_dropped_total{peer="cpi",direction="rx",reason="unknown_cpi"}', values: '0+5x130' }
      - { series: 'ipcomp_packets_total{peer="full",direction="tx",outcome="plain"}', values: '0+900x130' }
      - { series: 'ipcomp_dropped_total{peer="full",direction="tx",reason="queue_full"}', values: '0+90x130' }
      - { series: 'ipcomp_inner_bytes_total{peer="costly",direction="rx"}', values: '0+900000x130' }
      - { series: 'ipcomp_wire_bytes_total{peer="costly",direction="rx"}', values: '0+920000x130' }
      - { series: 'ipcomp_log_lines_lost_total{instance="new"}', values: '0x130' }
      - { series: 'ipcomp_problem{instance="new",peer="silent",kind="peer_silent"}', values: '1x130' }
      - { series: 'ipcomp_problem{instance="new",peer="mode",kind="wrong_mode"}', values: '1x130' }
      - { series: 'ipcomp_problem{instance="new",kind="device_down"}', values: '1x130' }
      - { series: 'ipcomp_problem{instance="new",peer="low",kind="quota_low"}', values: '1x130' }
      - { series: 'ipcomp_problem{instance="new",peer="spent",kind="quota_spent"}', values: '1x130' }
      - {
          series: 'ipcomp_packets_total{instance="new",peer="spent",direction="tx",outcome="plain"}',
          values: '0+9x130',
        }
      - {
          series: 'ipcomp_dropped_total{instance="new",peer="spent",direction="tx",reason="over_quota"}',
          values: '0+90x130',
        }
      - {
          series: 'ipcomp_inner_bytes_total{instance="new",peer="transport",direction="tx"}',
          values: '0+900x130',
        }
      - { series: 'ipcomp_wire_bytes_total{instance="new",peer="transport",direction="rx"}', values: '0x130' }
      - {
          series: 'ipcomp_dropped_total{instance="new",peer="offering",direction="rx",reason="unknown_cpi"}',
          values: '0+1x130',
        }
      - { series: 'ipcomp_queue_rate_bytes_per_second{instance="new",peer="paced"}', values: '8000x130' }
      - {
          series: 'ipcomp_packets_total{instance="new",peer="paced",direction="tx",outcome="plain"}',
          values: '0+900x130',
        }
      - {
          series: 'ipcomp_dropped_total{instance="new",peer="paced",direction="tx",reason="congestion"}',
          values: '0+90x130',
        }
      - {
          series: 'ipcomp_packets_total{instance="new",peer="only",direction="tx",outcome="plain"}',
          values: '0+9x130',
        }
      - {
          series: 'ipcomp_dropped_total{instance="new",peer="only",direction="tx",reason="not_allowed"}',
          values: '0+90x130',
        }
      - { series: 'ipcomp_problem{instance="new",peer="old",kind="links_unsupported"}', values: '1x130' }
      - { series: 'ipcomp_link_up{instance="new",peer="dead",link="lte"}', values: '0x130' }
      - { series: 'ipcomp_link_lossy{instance="new",peer="dead",link="lte"}', values: '0x130' }
      - { series: 'ipcomp_link_up{instance="new",peer="lossy",link="lte"}', values: '1x130' }
      - { series: 'ipcomp_link_lossy{instance="new",peer="lossy",link="lte"}', values: '1x130' }
      - { series: 'ipcomp_link_up{instance="new",peer="away",link="lte"}', values: '1x100 0x30' }
      - { series: 'ipcomp_link_lossy{instance="new",peer="away",link="lte"}', values: '0x130' }
    promql_expr_test:
      - expr: sum by (alertname, peer, instance) (ALERTS{alertstate="firing"})
        eval_time: 125m
        exp_samples:
          - { labels: '{alertname="IpcompGatewayDown",instance="down"}', value: 1 }
          - { labels: '{alertname="IpcompPeerSilent",peer="silent"}', value: 1 }
          - { labels: '{alertname="IpcompPeerSilent",instance="new",peer="silent"}', value: 1 }
          - { labels: '{alertname="IpcompHostUnfit",instance="new"}', value: 1 }
          - { labels: '{alertname="IpcompSettingsDisagree",instance="new",peer="mode"}', value: 1 }
          - { labels: '{alertname="IpcompSettingsDisagree",peer="cpi"}', value: 1 }
          - { labels: '{alertname="IpcompLinksDisagree",instance="new",peer="old"}', value: 1 }
          - { labels: '{alertname="IpcompLinkUnfit",instance="new",peer="dead"}', value: 1 }
          - { labels: '{alertname="IpcompLinkUnfit",instance="new",peer="lossy"}', value: 1 }
          - { labels: '{alertname="IpcompDropping",peer="full"}', value: 1 }
          - { labels: '{alertname="IpcompNotSaving",peer="costly"}', value: 1 }
          - { labels: '{alertname="IpcompQuotaLow",instance="new",peer="low"}', value: 1 }
          - { labels: '{alertname="IpcompQuotaSpent",instance="new",peer="spent"}', value: 1 }
