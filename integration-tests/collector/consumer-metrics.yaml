# Like consumer.yaml, for metrics. They must stay in order, so each partition has one record in flight. Nothing is
# batched: Prometheus would refuse a whole batch for one repeated record in it, and the others would be lost.
receivers:
  kafka:
    brokers: ["${env:BROKERS}"]
    metrics:
      topics: ["${env:TOPIC}"]
    group_id: ${env:GROUP}
    initial_offset: earliest
    message_marking:
      after: true
      # Prometheus answers 400 to a repeated request, which would otherwise stop the partition.
      on_permanent_error: true
    error_backoff:
      enabled: true
      initial_interval: 100ms
      max_interval: 3s
      multiplier: 2
      max_elapsed_time: 0s
    partition_processing:
      independent: true

exporters:
  otlp_http:
    endpoint: ${env:BACKEND}
    compression: none
    retry_on_failure:
      max_elapsed_time: 0s
    sending_queue:
      enabled: false

service:
  telemetry:
    metrics:
      level: none
  pipelines:
    metrics:
      receivers: [kafka]
      exporters: [otlp_http]
