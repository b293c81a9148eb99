# One gateway on a real host. Run it on each of the two, from this folder, with the addresses swapped:
#
#     IPCOMP_ENDPOINT=192.0.2.2 IPCOMP_ADDRESSES=198.51.100.1/24 IPCOMP_ALLOWED_IPS=198.51.100.2 docker compose up -d
#
# To encrypt, add IPCOMP_CARRIER=udp IPCOMP_ENCRYPT=true IPCOMP_KEY_FILE=tunnel.key, with one key from "ipcomp genkey".
# The variables may also be in a file named .env here. "ipcomp run --help" explains each.
# A configuration file, a dictionary or a key file goes in this folder, or in CONFIG_DIR, and is named from there:
#
#     IPCOMP_CONFIG=gateway.yaml docker compose up -d

services:
  gateway:
    build: { context: .., args: [BUILD_IMAGE, RUNTIME_IMAGE] }
    network_mode: host # the TUN device and its routes belong to the host
    uts: host # so that the dashboard names it
    read_only: true
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_RAW, SETUID, SETGID] # the last two only to become RUN_AS
    security_opt: ['no-new-privileges:true']
    devices: [/dev/net/tun] # for PPP on a serial line, add its device
    restart: unless-stopped
    working_dir: /etc/ipcomp
    volumes:
      - ${CONFIG_DIR:-.}:/etc/ipcomp:ro
      - state:/var/lib/ipcomp
      - /run/ipcomp-docker:/run/ipcomp # the host's memory, where the latest totals outlive a kill
    environment:
      - RUN_AS=${RUN_AS:-ipcomp}
      - RUNTIME_DIRECTORY=/run/ipcomp/totals
      - TZ # where a day begins; UTC by default
      - IPCOMP_STATE_DIR=${IPCOMP_STATE_DIR:-/var/lib/ipcomp}
      - IPCOMP_CONFIG
      - IPCOMP_ENDPOINT
      - IPCOMP_ALLOWED_IPS
      - IPCOMP_ADDRESSES
      - IPCOMP_CARRIER
      - IPCOMP_MODE
      - IPCOMP_KEY_FILE
      - IPCOMP_KEY
      - IPCOMP_ENCRYPT
      - IPCOMP_KEEPALIVE
      - IPCOMP_LOCAL_ADDRESS
      - IPCOMP_PEER_NAME
      - IPCOMP_HISTORY
      - IPCOMP_HOLD
      - IPCOMP_CODEC
      - IPCOMP_LEVEL
      - IPCOMP_CPI
      - IPCOMP_RECEIVE_CPI
      - IPCOMP_RECEIVE_CODEC
      - IPCOMP_DICTIONARY
      - IPCOMP_THRESHOLD
      - IPCOMP_RATE
      - IPCOMP_OVERHEAD
      - IPCOMP_MTU
      - IPCOMP_QUOTA
      - IPCOMP_QUOTA_RESET_DAY
      - IPCOMP_QUOTA_THEN
      - IPCOMP_QUOTA_ALLOW
      - IPCOMP_USAGE_HOSTS
      - IPCOMP_DEVICE
      - IPCOMP_SPEED
      - IPCOMP_VAN_JACOBSON
      - IPCOMP_AUTH_NAME
      - IPCOMP_AUTH_SECRET_FILE
      - IPCOMP_AUTH_SECRET
      - IPCOMP_AUTH_REQUIRE
      - IPCOMP_AUTH_PEER_NAME
      - IPCOMP_AUTH_PEER_SECRET_FILE
      - IPCOMP_AUTH_PEER_SECRET
      - IPCOMP_INTERFACE
      - IPCOMP_ROUTES
      - IPCOMP_LISTEN_PORT
      - IPCOMP_METRICS
      - IPCOMP_WORKERS
      - IPCOMP_LOG_LEVEL

volumes:
  state:
