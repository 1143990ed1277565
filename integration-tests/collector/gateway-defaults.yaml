# Only addresses are set. It answers before writing, waits for one replica, and puts a whole request in one record.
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

service:
  telemetry:
    metrics:
      level: none
  pipelines:
    traces:
      receivers: [otlp]
      exporters: [kafka]
