# Like consumer.yaml, for logs.
receivers:
  kafka:
    brokers: ["${env:BROKERS}"]
    logs:
      topics: ["${env:TOPIC}"]
    group_id: ${env:GROUP}
    initial_offset: earliest
    message_marking:
      after: true
    error_backoff:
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

exporters:
  otlp_http:
    endpoint: ${env:BACKEND}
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

service:
  telemetry:
    metrics:
      level: none
  pipelines:
    logs:
      receivers: [kafka]
      exporters: [otlp_http]
