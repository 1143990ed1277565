# Kafka, Jaeger, Loki, Prometheus, Grafana, a gateway and two consumers: `docker compose up --build`.
# Send OTLP traces, logs and metrics to localhost:4317 or 4318. Jaeger is on 16686, Grafana on 3000 and Prometheus on 9090.
name: spanferry

x-spanferry: &spanferry
  build:
    context: .
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  stop_grace_period: 15s
  depends_on: [kafka]

x-consumer: &consumer
  <<: *spanferry
  command: [consume, --config, /etc/spanferry.toml]
  volumes:
    - ./deploy/spanferry.toml:/etc/spanferry.toml:ro

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    volumes:
      - ./deploy/kafka.properties:/mnt/shared/config/server.properties:ro
      - kafka:/var/lib/kafka/data
    ports: ["127.0.0.1:9092:9092"]

  jaeger:
    image: jaegertracing/jaeger:2.12.0
    command: [--config, /etc/jaeger.yaml]
    restart: unless-stopped
    volumes:
      - ./deploy/jaeger.yaml:/etc/jaeger.yaml:ro
      - jaeger:/tmp
    ports: ["127.0.0.1:16686:16686"]

  loki:
    image: grafana/loki:3.5.0
    restart: unless-stopped
    volumes:
      - loki:/loki

  prometheus:
    image: prom/prometheus:v3.5.0
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus, --web.enable-otlp-receiver]
    restart: unless-stopped
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/spanferry.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

  gateway:
    <<: *spanferry
    command: [produce, --config, /etc/spanferry.toml]
    volumes:
      - ./deploy/spanferry.toml:/etc/spanferry.toml:ro
      - spool:/var/lib/spanferry
    ports: ["127.0.0.1:4317:4317", "127.0.0.1:4318:4318", "127.0.0.1:9464:9464"]

  consumer-1:
    <<: *consumer
    ports: ["127.0.0.1:9465:9465"]

  consumer-2:
    <<: *consumer
    ports: ["127.0.0.1:9467:9465"]

  lag:
    <<: *consumer
    command: [lag, --config, /etc/spanferry.toml]
    ports: ["127.0.0.1:9466:9466"]

volumes:
  kafka:
  jaeger:
  loki:
  spool:
