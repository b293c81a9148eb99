# PPP over a serial line. It keeps history across packets, so small ones compress too.

interface:
  addresses: [198.51.100.1/24] # the first IPv4 address is stated to the peer; with none, the peer assigns it

peers:
  - name: radio
    carrier: ppp
    allowed_ips: [198.51.100.2]
    # For PPP over UDP, remove device and flow_control, and give an endpoint.
    ppp:
      device: /dev/ttyS0
      speed: 115200
      flow_control: hardware
      compression: [deflate, lzs] # in order of preference
      lzs: { histories: 8, check: sequence } # a loss stalls only the flows of one history
      # auth:
      #   name: site # what we answer with, if the peer asks
      #   secret_file: /etc/ipcomp/site.secret
      #   allow_pap: false # true sends that secret in the clear to a peer that asks for PAP
      #   require: chap # what we ask of the peer
      #   peer_name: office
      #   peer_secret_file: /etc/ipcomp/office.secret
