# A hub with several kinds of peer. The longest matching prefix in allowed_ips picks the peer.

interface:
  addresses: [198.51.100.1/24, 2001:db8:100::1/64]
  # A little under the speed of this host's uplink. Busy peers then share it equally, and delay stays low.
  # rate: 19mbit

peers:
  # CPIs set by hand. Each direction has its own, and what one end sends the other must list under receive.
  - name: plant
    endpoint: 2001:db8:b::2
    allowed_ips: [198.51.100.2, 10.2.0.0/16, 2001:db8:2::/48]
    send: { codec: lzs, level: best, cpi: 0x1001 }
    receive:
      - { cpi: 0x1002, codec: lzs }
      - { cpi: 2, codec: deflate }
    # Never compressed, because length can give secrets away: see docs/security.md.
    exclude:
      - { protocol: tcp, port: [23, 8080-8089] }
      - { prefix: 10.2.9.0/24 }

  # Behind NAT, with a name that follows its address. Its keepalives tell us its port.
  - name: vessel
    endpoint: vessel.example.net
    allowed_ips: [198.51.100.3, 10.3.0.0/16]
    carrier: udp

  # Encrypted, and with no fixed address. "ipcomp genkey > ferry.key" makes the key.
  # - name: ferry
  #   allowed_ips: [198.51.100.4]
  #   carrier: udp
  #   key_file: ferry.key
  #   encrypt: true
  #   history: full

  # A Linux kernel. "ipcomp xfrm -c FILE router" prints the commands for that end.
  - name: router
    endpoint: 192.0.2.4
    allowed_ips: [10.4.0.0/16]
