# Like gateway.yaml, for logs and metrics. Logs are keyed by trace ID, and metrics by resource.
receivers:
  otlp:
    protocols:
      http:
        endpoint: ${env:OTLP_HTTP}

exporters:
  kafka:
    brokers: ["${env:BROKERS}"]
    logs:
      topic: ${env:LOGS_TOPIC}
    metrics:
      topic: ${env:METRICS_TOPIC}
    partition_logs_by_trace_id: true
    partition_metrics_by_resource_attributes: true
    timeout: 60s
    producer:
      required_acks: all
      compression: lz4
      linger: 5ms
      flush_max_messages: 100000
    sending_queue:
      enabled: false
    retry_on_failure:
      max_elapsed_time: 0s

service:
  telemetry:
    metrics:
      level: none
  pipelines:
    logs:
      receivers: [otlp]
      exporters: [kafka]
    metrics:
      receivers: [otlp]
      exporters: [kafka]
