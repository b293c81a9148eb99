# Two gateways as a compressing tunnel, over a slow link. Watch it at http://127.0.0.1:10108/.
#
#     client ─ near ─ 10.108.0.11 ══ 10 Mbit/s ══ 10.108.0.12 ─ far ─ web
#                198.51.100.1                        198.51.100.2
#
# "docker compose --profile monitoring up" adds Prometheus and Grafana.
# For two real hosts, see deploy/docker-compose.yml.

# Edit these, and run "docker compose up" again. Both ends send and accept what is set here.
x-settings: &settings
  IPCOMP_CODEC: ${IPCOMP_CODEC:-deflate} # deflate, lzs or none
  IPCOMP_CPI: ${IPCOMP_CPI:-} # the codec's own if empty; else 256 to 65535
  LINK_RATE: ${LINK_RATE:-10mbit}
  IPCOMP_METRICS: 0.0.0.0:10108

x-container: &container
  build: .
  read_only: true
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']

x-gateway: &gateway
  <<: *container
  cap_add: [NET_ADMIN, NET_RAW]
  devices: [/dev/net/tun]
  entrypoint: [sh, -ec]
  command:
    - tc qdisc replace dev eth0 root tbf rate "$$LINK_RATE" burst 16k latency 200ms; exec ipcomp run

x-application: &application
  <<: *container
  user: nobody
  volumes: ['./deploy/demo:/demo:ro']
  healthcheck: { disable: true }
  stop_signal: SIGKILL

services:
  near:
    <<: *gateway
    environment:
      <<: *settings
      IPCOMP_ADDRESSES: 198.51.100.1/24
      IPCOMP_PEER_NAME: far
      IPCOMP_ENDPOINT: 10.108.0.12
      IPCOMP_ALLOWED_IPS: 198.51.100.2
    networks: { link: { ipv4_address: 10.108.0.11 } }
    ports: ['127.0.0.1:10108:10108']

  far:
    <<: *gateway
    environment:
      <<: *settings
      IPCOMP_ADDRESSES: 198.51.100.2/24
      IPCOMP_PEER_NAME: near
      IPCOMP_ENDPOINT: 10.108.0.11
      IPCOMP_ALLOWED_IPS: 198.51.100.1
    networks: { link: { ipv4_address: 10.108.0.12 } }
    ports: ['127.0.0.1:10109:10108']

  # Each application shares its gateway's network namespace, as a sidecar does.
  web:
    <<: *application
    network_mode: service:far
    entrypoint: [node, /demo/web.mjs]

  client:
    <<: *application
    network_mode: service:near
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
