# Ports are published on loopback only, since nothing here has a token or a password.

x-larder: &larder
  image: larder
  restart: unless-stopped
  # Time to write the snapshot.
  stop_grace_period: 60s

x-shard: &shard
  <<: *larder
  profiles: [cluster]
  # The service `larder` builds the image that these use.
  depends_on: [larder]
  networks:
    default: { aliases: [larder-shards] }
  environment:
    LARDER_DATA_DIR: /data
    LARDER_PEERS: http://larder-0:8080,http://larder-1:8080,http://larder-2:8080

services:
  larder:
    <<: *larder
    build: .
    environment:
      LARDER_DATA_DIR: /data
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["larder:/data"]

  prometheus:
    image: prom/prometheus:v3.15.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:13.2.3
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/larder.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro

  larder-0:
    <<: *shard
    volumes: ["larder-0:/data"]

  larder-1:
    <<: *shard
    volumes: ["larder-1:/data"]

  larder-2:
    <<: *shard
    volumes: ["larder-2:/data"]

  larder-proxy:
    image: haproxy:lts
    profiles: [cluster]
    restart: unless-stopped
    depends_on: [larder-0, larder-1, larder-2]
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["./deploy:/usr/local/etc/haproxy:ro"]

volumes:
  larder:
  larder-0:
  larder-1:
  larder-2:
