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
  jaeger_query:
    storage:
      traces: main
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
