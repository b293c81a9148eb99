# For "promtool test rules": the peer "good" is well, and each other one has the fault in its name.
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
    promql_expr_test:
      - expr: sum by (alertname, peer, instance) (ALERTS{alertstate="firing"})
        eval_time: 125m
        exp_samples:
          - { labels: '{alertname="IpcompGatewayDown",instance="down"}', value: 1 }
          - { labels: '{alertname="IpcompPeerSilent",peer="silent"}', value: 1 }
          - { labels: '{alertname="IpcompSettingsDisagree",peer="cpi"}', value: 1 }
          - { labels: '{alertname="IpcompDropping",peer="full"}', value: 1 }
          - { labels: '{alertname="IpcompNotSaving",peer="costly"}', value: 1 }
