# A Jaeger that answers only after it has stored the spans. Its stock configuration has a `batch`
# processor, which acknowledges first and so can lose what Spanferry has already committed.
extensions:
  jaeger_storage:
    backends:
      main:
        badger:
          ephemeral: false
          consistency: true
          directories:
            keys: ${env:JAEGER_DATA:-/tmp/jaeger}/keys
            values: ${env:JAEGER_DATA:-/tmp/jaeger}/values
    # For the Monitor tab, which reads the gateway's --span-metrics. Nothing else needs Prometheus.
    metric_backends:
      span_metrics:
        prometheus:
          endpoint: ${env:JAEGER_PROMETHEUS:-http://prometheus:9090}
          normalize_calls: true
          normalize_duration: true
  jaeger_query:
    storage:
      traces: main
      metrics: span_metrics
    enable_tracing: false
    http:
      endpoint: ${env:JAEGER_QUERY_HTTP:-0.0.0.0:16686}
    grpc:
      endpoint: ${env:JAEGER_QUERY_GRPC:-0.0.0.0:16685}

receivers:
  otlp:
    protocols:
      grpc:
        endpoint: ${env:JAEGER_OTLP_GRPC:-0.0.0.0:4317}
      http:
        endpoint: ${env:JAEGER_OTLP_HTTP:-0.0.0.0:4318}

exporters:
  jaeger_storage_exporter:
    trace_storage: main

service:
  extensions: [jaeger_storage, jaeger_query]
  telemetry:
    metrics:
      level: none
  pipelines:
    traces:
      receivers: [otlp]
      exporters: [jaeger_storage_exporter]
