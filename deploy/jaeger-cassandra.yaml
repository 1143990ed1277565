# A Jaeger that answers only after Cassandra has confirmed the spans, so add no `batch` processor and no `queue`.
# Cassandra in turn confirms only what is on disk if its cassandra.yaml has `commitlog_sync: batch` and no
# `commitlog_sync_period`. docs/jaeger-storage.md has the measurements, and the flags for Spanferry.
extensions:
  jaeger_storage:
    backends:
      main:
        cassandra:
          connection:
            servers: ["${env:CASSANDRA_SERVER:-cassandra}"]
            port: ${env:CASSANDRA_PORT:-9042}
            timeout: 10s
            # By default, a node that is back can stay unused for a minute.
            reconnect_interval: 2s
            tls:
              insecure: true
          query:
            # With the default, LOCAL_ONE, a confirmed span may be on one node only.
            consistency: LOCAL_QUORUM
            # By default, Jaeger waits for a frozen node for ever.
            timeout: 10s
          schema:
            keyspace: jaeger
            create: true
            # Use 3 on a cluster. It counts only when the keyspace is created.
            replication_factor: ${env:CASSANDRA_REPLICAS:-1}
          # For this long, Jaeger does not write a service's name again, even if the write failed.
          span_store_write_cache_ttl: 1m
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
