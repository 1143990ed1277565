# Only addresses are set, and the starting offset, without which it would skip the whole backlog.
receivers:
  kafka:
    brokers: ["${env:BROKERS}"]
    traces:
      topics: ["${env:TOPIC}"]
    group_id: ${env:GROUP}
    initial_offset: earliest

exporters:
  otlp_http:
    endpoint: ${env:BACKEND}

service:
  telemetry:
    metrics:
      level: none
  pipelines:
    traces:
      receivers: [kafka]
      exporters: [otlp_http]
