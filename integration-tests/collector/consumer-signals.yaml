# Like consumer.yaml, for logs and metrics. Logs are batched as spans are. Metrics must stay in order, so each
# partition has one record in flight, and no queue stands between the receiver and the backend.
receivers:
  kafka/logs:
    brokers: ["${env:BROKERS}"]
    logs:
      topics: ["${env:LOGS_TOPIC}"]
    group_id: ${env:GROUP}-logs
    initial_offset: earliest
    message_marking:
      after: true
    error_backoff: &backoff
      enabled: true
      initial_interval: 100ms
      max_interval: 3s
      multiplier: 2
      max_elapsed_time: 0s
    partition_processing:
      independent: true
      max_in_flight:
        records: ${env:RECORDS_IN_FLIGHT}
        bytes: 25165824
        window: cross_fetch
  kafka/metrics:
    brokers: ["${env:BROKERS}"]
    metrics:
      topics: ["${env:METRICS_TOPIC}"]
    group_id: ${env:GROUP}-metrics
    initial_offset: earliest
    message_marking:
      after: true
      # Prometheus answers 400 to a repeated request, which would otherwise stop the partition.
      on_permanent_error: true
    error_backoff: *backoff
    partition_processing:
      independent: true

exporters:
  otlp_http/logs:
    endpoint: ${env:LOGS_BACKEND}
    compression: none
    retry_on_failure:
      max_elapsed_time: 0s
    sending_queue:
      wait_for_result: true
      block_on_overflow: true
      num_consumers: 8
      sizer: items
      queue_size: 1000000
      batch:
        min_size: ${env:BATCH_LOGS}
        flush_timeout: 25ms
  otlp_http/metrics:
    endpoint: ${env:METRICS_BACKEND}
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
    logs:
      receivers: [kafka/logs]
      exporters: [otlp_http/logs]
    metrics:
      receivers: [kafka/metrics]
      exporters: [otlp_http/metrics]
