# Two gateways as a compressing tunnel, over a slow link. Watch its ends at http://127.0.0.1:10108/ and :10109/.
# "docker compose exec near ipcomp status" prints a link that also shows who used how much.
#
#     client ─ near ─ 10.108.0.11 ══ 10 Mbit/s ══ 10.108.0.12 ─ far ─ web
#                198.51.100.1                        198.51.100.2
#
# "docker compose --profile monitoring up" adds Prometheus and Grafana.
# For two real hosts, see deploy/docker-compose.yml.

# Edit these, or set the variables, and run "docker compose up" again. They are near's; far mirrors them.
x-settings: &settings
  IPCOMP_CODEC: ${IPCOMP_CODEC:-deflate} # from near to far: deflate, lzs or none
  IPCOMP_CPI: ${IPCOMP_CPI:-} # the codec's own if empty; else 256 to 65535
  IPCOMP_RECEIVE_CODEC: ${IPCOMP_RECEIVE_CODEC:-} # from far to near; as the other way if empty
  IPCOMP_RECEIVE_CPI: ${IPCOMP_RECEIVE_CPI:-}
  IPCOMP_ENCRYPT: ${IPCOMP_ENCRYPT:-} # true to encrypt, over UDP, with a key that is made at the first start
  IPCOMP_HISTORY: ${IPCOMP_HISTORY:-} # off if empty; headers or full
  IPCOMP_HOLD: ${IPCOMP_HOLD:-} # such as 20ms; needs history
  IPCOMP_RATE: ${IPCOMP_RATE:-} # 95% of LINK_RATE if empty; or auto, with IPCOMP_HISTORY
  IPCOMP_OVERHEAD: 14 # Ethernet's header
  IPCOMP_STATE_DIR: /var/lib/ipcomp
  RUNTIME_DIRECTORY: /dev/shm/ipcomp # the site's memory, where the latest totals outlive a kill
  RUN_AS: ipcomp

x-container: &container
  image: ipcomp-gateway:demo
  pull_policy: never
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']

# A site only holds a network namespace, which its gateway and its applications join. Each of those can
# then restart alone. While the gateway is away, the route refuses what would otherwise bypass the tunnel.
x-site: &site
  <<: *container
  cap_add: [NET_ADMIN]
  ipc: shareable
  entrypoint: [sh, -ec]
  command:
    - |
      ip route add unreachable 198.51.100.0/24 metric 9999
      tc qdisc add dev eth0 root tbf rate ${LINK_RATE:-10mbit} burst 16k latency 200ms
      exec sleep infinity
  healthcheck: { disable: true }
  stop_signal: SIGKILL

x-gateway: &gateway
  <<: *container
  cap_add: [NET_ADMIN, NET_RAW, SETUID, SETGID] # the last two only to become RUN_AS
  devices: [/dev/net/tun]
  entrypoint: [sh, /demo/gateway.sh]

x-application: &application
  <<: *container
  user: nobody
  volumes: ['./deploy/demo:/demo:ro']
  healthcheck: { disable: true }
  stop_signal: SIGKILL

services:
  near-site:
    <<: *site
    build: { context: ., args: [BUILD_IMAGE, RUNTIME_IMAGE] } # the one image of all six
    hostname: near
    networks: { link: { ipv4_address: 10.108.0.11, aliases: [near] } }
    ports: ['127.0.0.1:10108:10108']

  far-site:
    <<: *site
    depends_on: [near-site] # for the image
    hostname: far
    networks: { link: { ipv4_address: 10.108.0.12, aliases: [far] } }
    ports: ['127.0.0.1:10109:10109']

  near:
    <<: *gateway
    command: [near]
    network_mode: service:near-site
    ipc: service:near-site
    volumes: ['near-state:/var/lib/ipcomp', 'key:/key', './deploy/demo:/demo:ro']
    environment:
      <<: *settings
      IPCOMP_ADDRESSES: 198.51.100.1/24
      IPCOMP_PEER_NAME: far
      IPCOMP_ENDPOINT: 10.108.0.12
      IPCOMP_ALLOWED_IPS: 198.51.100.2
      IPCOMP_METRICS: 0.0.0.0:10108

  far:
    <<: *gateway
    command: [far]
    network_mode: service:far-site
    ipc: service:far-site
    volumes: ['far-state:/var/lib/ipcomp', 'key:/key', './deploy/demo:/demo:ro']
    environment:
      <<: *settings
      IPCOMP_ADDRESSES: 198.51.100.2/24
      IPCOMP_PEER_NAME: near
      IPCOMP_ENDPOINT: 10.108.0.11
      IPCOMP_ALLOWED_IPS: 198.51.100.1
      IPCOMP_METRICS: 0.0.0.0:10109

  # For a service of your own, copy the network_mode line.
  web:
    <<: *application
    network_mode: service:far-site
    entrypoint: [node, /demo/web.mjs]

  client:
    <<: *application
    network_mode: service:near-site
    entrypoint: [node, /demo/client.mjs]

  prometheus:
    profiles: [monitoring]
    image: prom/prometheus:v2.53.0
    volumes: ['./deploy/prometheus:/etc/prometheus:ro']
    networks: [link]
    ports: ['127.0.0.1:9090:9090']

  grafana:
    profiles: [monitoring]
    image: grafana/grafana:11.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: 'true'
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/ipcomp.json
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/ipcomp.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/ipcomp.yml:ro
      - ./deploy/grafana/dashboard.json:/var/lib/grafana/dashboards/ipcomp.json:ro
    networks: [link]
    ports: ['127.0.0.1:3000:3000']

networks:
  link:
    ipam:
      config: [{ subnet: 10.108.0.0/24 }]

volumes:
  near-state:
  far-state:
  key:
