# OTLP to Kafka with Spanferry's guarantee: keyed by trace ID, and answering only after all replicas have the records.
receivers:
  otlp:
    protocols:
      http:
        endpoint: ${env:OTLP_HTTP}

exporters:
  kafka:
    brokers: ["${env:BROKERS}"]
    traces:
      topic: ${env:TOPIC}
    partition_traces_by_id: true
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
    traces:
      receivers: [otlp]
      exporters: [kafka]
