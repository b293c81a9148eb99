# One gateway on a real host; docs/first-tunnel.md goes through it. From this folder:
#
#     docker compose run --rm init                   # once, at the hub: writes the files of both ends here
#     IPCOMP_CONFIG=hub.yaml docker compose up -d    # at each end, with its own file
#
# Variables can stand in for the file, and "ipcomp run --help" explains each:
#
#     IPCOMP_ENDPOINT=192.0.2.2 IPCOMP_ADDRESSES=198.51.100.1/24 IPCOMP_ALLOWED_IPS=198.51.100.2 docker compose up -d
#
# An encrypted tunnel's kill switch outlasts its container. To lift it:
#
#     docker compose stop gateway && docker compose run --rm gateway down
#
# A later "up" that gives no tunnel keeps the last one's variables. To keep the files in another folder, name it as
# CONFIG_DIR in a file .env here.

services:
  init:
    build: { context: .., args: [BUILD_IMAGE, RUNTIME_IMAGE] }
    profiles: [init]
    entrypoint: [ipcomp-entrypoint, init]
    network_mode: none
    working_dir: /etc/ipcomp
    volumes: ['${CONFIG_DIR:-.}:/etc/ipcomp']
    environment: [RUN_AS=owner]

  # For "rotate" and "remove", which change the files. "rotate" also asks the running gateway.
  edit:
    build: { context: .., args: [BUILD_IMAGE, RUNTIME_IMAGE] }
    profiles: [init]
    network_mode: host
    working_dir: /etc/ipcomp
    volumes: ['${CONFIG_DIR:-.}:/etc/ipcomp']
    environment: [RUN_AS=owner]

  gateway:
    build: { context: .., args: [BUILD_IMAGE, RUNTIME_IMAGE] }
    network_mode: host # the TUN device and its routes belong to the host
    uts: host # so that the dashboard names it
    read_only: true
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_RAW, SETUID, SETGID, DAC_OVERRIDE] # entrypoint.sh says what the last three are for
    security_opt: ['no-new-privileges:true']
    devices: [/dev/net/tun] # for PPP on a serial line, add its device
    restart: unless-stopped
    depends_on: [name-servers]
    working_dir: /etc/ipcomp
    volumes:
      - ${CONFIG_DIR:-.}:/etc/ipcomp:ro
      - state:/var/lib/ipcomp
      - /run/ipcomp-docker:/run/ipcomp # the host's memory, where the latest totals outlive a kill
      - name-servers:/run/ipcomp-host:ro
    environment:
      - RUN_AS=${RUN_AS:-ipcomp}
      - RUNTIME_DIRECTORY=/run/ipcomp/totals
      - SAVED_SETTINGS=/var/lib/ipcomp/settings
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
      - IPCOMP_QUOTA_PER_DAY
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
      - IPCOMP_AUTH_ALLOW_PAP
      - IPCOMP_AUTH_REQUIRE
      - IPCOMP_AUTH_PEER_NAME
      - IPCOMP_AUTH_PEER_SECRET_FILE
      - IPCOMP_AUTH_PEER_SECRET
      - IPCOMP_INTERFACE
      - IPCOMP_ROUTES
      - IPCOMP_KILL_SWITCH
      - IPCOMP_OUTSIDE
      - IPCOMP_DNS
      - IPCOMP_INTERFACE_RATE
      - IPCOMP_LISTEN_PORT
      - IPCOMP_METRICS
      - IPCOMP_WORKERS
      - IPCOMP_LOG_LEVEL

  # Tells the gateway the host's current name servers. It is a container of its own, with no privilege and no
  # network, so that the gateway cannot see the host's /etc or /run.
  name-servers:
    build: { context: .., args: [BUILD_IMAGE, RUNTIME_IMAGE] }
    entrypoint: [sh, /app/name-servers.sh, /host, /run/ipcomp-host/resolv.conf]
    user: nobody
    network_mode: none
    read_only: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    restart: unless-stopped
    healthcheck: { test: [CMD, test, -w, /run/ipcomp-host] }
    stop_signal: SIGKILL
    volumes:
      - /etc:/host/etc:ro # whole folders, since a mounted file does not follow a rename
      - /run:/host/run:ro
      - name-servers:/run/ipcomp-host

volumes:
  state:
  name-servers:
