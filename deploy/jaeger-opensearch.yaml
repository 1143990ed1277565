# Jaeger on OpenSearch. It can lose spans with any settings, because Jaeger 2.12 answers before it writes, and drops
# the spans that OpenSearch refuses. Add no `batch` processor and no `queue`, which would hold more answered spans.
# docs/jaeger-storage.md has the measurements.
extensions:
  jaeger_storage:
    backends:
      main:
        opensearch:
          server_urls: ["${env:OPENSEARCH_URL:-http://opensearch:9200}"]
          # Each worker holds up to `max_actions` answered spans, which are lost if Jaeger dies. Once all workers
          # wait for OpenSearch, Jaeger stops answering, and the spans stay in Kafka.
          bulk_processing:
            workers: 1
            max_actions: ${env:OPENSEARCH_BULK_SPANS:-100}
            flush_interval: 200ms
          # For this long, Jaeger does not write a service's name again, even if the write failed.
          service_cache_ttl: 1m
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
    # The log is the only sign of a dropped span, and by default Jaeger leaves out most repeated messages.
    logs:
      sampling:
        enabled: false
  pipelines:
    traces:
      receivers: [otlp]
      exporters: [jaeger_storage_exporter]
