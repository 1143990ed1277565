# Kafka to ClickHouse with Spanferry's guarantee, as in consumer.yaml, and with inserts as large as Spanferry's.
receivers:
  kafka:
    brokers: ["${env:BROKERS}"]
    traces:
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
  clickhouse:
    endpoint: ${env:BACKEND}
    database: ${env:DATABASE}
    create_schema: false
    async_insert: false
    timeout: 30s
    retry_on_failure:
      max_elapsed_time: 0s
    sending_queue:
      wait_for_result: true
      block_on_overflow: true
      num_consumers: 3
      sizer: items
      queue_size: 1000000
      batch:
        min_size: ${env:BATCH_SPANS}
        flush_timeout: 1s

service:
  telemetry:
    metrics:
      level: none
  pipelines:
    traces:
      receivers: [kafka]
      exporters: [clickhouse]
