# One gateway on a real host. Run it on each of the two, from this folder, with the addresses swapped:
#
#     IPCOMP_ENDPOINT=192.0.2.2 IPCOMP_ADDRESSES=198.51.100.1/24 IPCOMP_ALLOWED_IPS=198.51.100.2 docker compose up -d
#
# The variables may also be in a file named .env here. "ipcomp run --help" explains each.

services:
  gateway:
    build: ..
    network_mode: host # the TUN device and its routes belong to the host
    read_only: true
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_RAW]
    security_opt: ['no-new-privileges:true']
    devices: [/dev/net/tun]
    restart: unless-stopped
    environment:
      - IPCOMP_ENDPOINT=${IPCOMP_ENDPOINT:?set it to the address of the other host}
      - IPCOMP_ALLOWED_IPS
      - IPCOMP_ADDRESSES
      - IPCOMP_CODEC
      - IPCOMP_LEVEL
      - IPCOMP_CPI
      - IPCOMP_RECEIVE_CPI
      - IPCOMP_CARRIER
      - IPCOMP_MODE
      - IPCOMP_THRESHOLD
      - IPCOMP_LOCAL_ADDRESS
      - IPCOMP_PEER_NAME
      - IPCOMP_INTERFACE
      - IPCOMP_MTU
      - IPCOMP_LISTEN_PORT
      - IPCOMP_METRICS
      - IPCOMP_WORKERS
      - IPCOMP_LOG_LEVEL
