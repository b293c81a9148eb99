# Transport mode compresses what this host sends to one other host. The IP header stays as it is, so no
# packet grows; there are no inner addresses, and programs go on using the host's usual address.

peers:
  - name: database
    endpoint: 192.0.2.2
    mode: transport
