# One end of a tunnel between two sites. The other end's file is the same, with the addresses swapped.
# Check it with "ipcomp check FILE". docs/configuration.md lists every key.

interface:
  name: ipcomp0
  addresses: [198.51.100.1/24] # this end, inside the tunnel
  mtu: auto # follows the route to the peers

metrics:
  listen: 127.0.0.1:10108 # the dashboard, /metrics and "ipcomp status"; false turns it off

peers:
  - name: branch
    endpoint: 192.0.2.2 # the other gateway, outside the tunnel
    # These are routed to the peer, and are the only inner sources accepted from it.
    allowed_ips: [198.51.100.2/32, 203.0.113.0/24]

    # On a slow or metered link, these matter most.
    # rate: 1900kbit # just under the link's speed, so that a full link still answers at once
    # history: full # at both ends; saves far more on short packets
    # hold: auto # lets short packets wait a moment, to share an outer header; or a time, such as 20ms

    # The rest are the defaults.
    carrier: ip # protocols 108, 4 and 41; use udp through NAT
    threshold: 90 # shorter packets are not tried
    adaptive: true # flows that do not compress are mostly not tried either
    send: { codec: deflate, level: default }
    receive:
      - { cpi: 2, codec: deflate }
      - { cpi: 3, codec: lzs }
