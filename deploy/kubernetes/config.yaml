apiVersion: v1
kind: ConfigMap
metadata:
  name: spanferry
data:
  # autoscaling.yaml repeats the brokers, the topics, the group and the number of partitions.
  spanferry.toml: |
    brokers = "kafka.default.svc:9092"
    signals = ["traces", "logs", "metrics"]
    topic = "otlp_spans"
    logs-topic = "otlp_logs"
    metrics-topic = "otlp_metrics"
    group = "spanferry"
    log-format = "json"

    [produce]
    partitions = 12
    replication = 3
    otlp-grpc = "0.0.0.0:4317"
    otlp-http = "0.0.0.0:4318"
    admin = "0.0.0.0:9464"
    spool-dir = "/var/lib/spanferry/spool"
    spool-size = "8GiB"

    [consume]
    backend = "http://jaeger:4318"
    logs-backend = "http://loki:3100/otlp/v1/logs"
    metrics-backend = "http://prometheus:9090/api/v1/otlp/v1/metrics"
    admin = "0.0.0.0:9465"

    [lag]
    serve = "0.0.0.0:9466"
    interval = "5s"
