# Each alert has an entry in docs/runbook.md, and a test in alerts.test.yml.
# The second half of each expression is for logs and metrics, whose alerts have the label `signal`.
groups:
  - name: spanferry
    rules:
      - alert: SpanferryBackendDown
        expr: |
          min by (job) (spanferry_backend_up) == 0
          or min by (job, signal) (spanferry_signal_backend_up) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The backend refuses data, which is waiting in Kafka.
          runbook: docs/runbook.md#spanferrybackenddown

      - alert: SpanferryTenantDown
        expr: |
          max by (job) (spanferry_tenants_down) > 0
          or max by (job, signal) (spanferry_signal_tenants_down) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The backend refuses a tenant, whose data is waiting in Kafka.
          runbook: docs/runbook.md#spanferrytenantdown

      - alert: SpanferryRetentionHeadroomLow
        expr: |
          count by (job) (spanferry_retention_headroom_seconds < spanferry_consumer_lag_seconds)
          or count by (job, signal) (spanferry_signal_retention_headroom_seconds < spanferry_signal_consumer_lag_seconds)
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: Undelivered records have used over half of the time that retention gives them.
          runbook: docs/runbook.md#spanferryretentionheadroomlow

      # A consumer may count its losses before its first scrape, so a new series counts with its whole value.
      - alert: SpanferryRecordsExpired
        expr: |
          sum by (job) (increase(spanferry_records_expired_total[15m]) > 0
          or spanferry_records_expired_total unless spanferry_records_expired_total offset 15m) > 0
          or sum by (job, signal) (increase(spanferry_signal_records_expired_total[15m]) > 0
          or spanferry_signal_records_expired_total unless spanferry_signal_records_expired_total offset 15m) > 0
        labels: {severity: critical}
        annotations:
          summary: Retention deleted records before they were delivered.
          runbook: docs/runbook.md#spanferryrecordsexpired

      - alert: SpanferryRecordsCut
        expr: |
          sum by (job) (increase(spanferry_records_cut_total[15m]) > 0
          or spanferry_records_cut_total unless spanferry_records_cut_total offset 15m) > 0
          or sum by (job, signal) (increase(spanferry_signal_records_cut_total[15m]) > 0
          or spanferry_signal_records_cut_total unless spanferry_signal_records_cut_total offset 15m) > 0
        labels: {severity: critical}
        annotations:
          summary: A partition lost the end of its log, with records that Kafka had confirmed.
          runbook: docs/runbook.md#spanferryrecordscut

      - alert: SpanferryRecordsDamaged
        expr: |
          sum by (job) (increase(spanferry_records_damaged_total[15m]) > 0
          or spanferry_records_damaged_total unless spanferry_records_damaged_total offset 15m) > 0
          or sum by (job, signal) (increase(spanferry_signal_records_damaged_total[15m]) > 0
          or spanferry_signal_records_damaged_total unless spanferry_signal_records_damaged_total offset 15m) > 0
        labels: {severity: critical}
        annotations:
          summary: Records were damaged on a broker's disk, and were skipped.
          runbook: docs/runbook.md#spanferryrecordsdamaged

      - alert: SpanferryRecordsMissing
        expr: |
          sum by (job) (increase(spanferry_records_missing_total[15m]) > 0
          or spanferry_records_missing_total unless spanferry_records_missing_total offset 15m) > 0
          or sum by (job, signal) (increase(spanferry_signal_records_missing_total[15m]) > 0
          or spanferry_signal_records_missing_total unless spanferry_signal_records_missing_total offset 15m) > 0
        labels: {severity: warning}
        annotations:
          summary: Offsets within retention held no record.
          runbook: docs/runbook.md#spanferryrecordsmissing

      - alert: SpanferryTopicCompacted
        expr: |
          max by (job) (spanferry_topic_compacted) == 1
          or max by (job, signal) (spanferry_signal_topic_compacted) == 1
        labels: {severity: critical}
        annotations:
          summary: The topic is compacted, which keeps only the last record of each key.
          runbook: docs/runbook.md#spanferrytopiccompacted

      - alert: SpanferryStalled
        expr: |
          max by (job, cause) (spanferry_stalled) == 1
          or max by (job, signal, cause) (spanferry_signal_stalled) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Some data is safe but does not move; the status page says why.
          runbook: docs/runbook.md#spanferrystalled

      - alert: SpanferryLagHigh
        expr: |
          max by (job) (spanferry_consumer_lag_seconds) > 600
          or max by (job, signal) (spanferry_signal_consumer_lag_seconds) > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Data reaches the backend more than ten minutes late.
          runbook: docs/runbook.md#spanferrylaghigh

      - alert: SpanferryDeadLetters
        expr: |
          sum by (job) (increase(spanferry_dead_letters_total[15m]) > 0
          or spanferry_dead_letters_total unless spanferry_dead_letters_total offset 15m) > 0
          or sum by (job, signal) (increase(spanferry_signal_dead_letters_total[15m]) > 0
          or spanferry_signal_dead_letters_total unless spanferry_signal_dead_letters_total offset 15m) > 0
        labels: {severity: warning}
        annotations:
          summary: Items or records were dead-lettered.
          runbook: docs/runbook.md#spanferrydeadletters

      - alert: SpanferryKafkaDown
        expr: |
          min by (job) (spanferry_kafka_up) == 0
          or min by (job, signal) (spanferry_signal_kafka_up) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Kafka cannot be used; gateways are spooling.
          runbook: docs/runbook.md#spanferrykafkadown

      - alert: SpanferrySpoolFilling
        expr: |
          count by (job) (spanferry_spool_free_bytes < spanferry_spool_bytes)
          or count by (job, signal) (spanferry_signal_spool_free_bytes < spanferry_signal_spool_bytes)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A spool is over half full; once it is full, senders are refused.
          runbook: docs/runbook.md#spanferryspoolfilling

      - alert: SpanferrySpoolSetAside
        expr: |
          max by (job) (spanferry_spool_set_aside_bytes) > 0
          or max by (job, signal) (spanferry_signal_spool_set_aside_bytes) > 0
        labels: {severity: critical}
        annotations:
          summary: A spool holds acknowledged data that it could not deliver.
          runbook: docs/runbook.md#spanferryspoolsetaside

      - alert: SpanferrySendersRefused
        expr: |
          sum by (job) (rate(spanferry_requests_refused_total{reason!="not_traces"}[2m])) > 0
          or sum by (job) (rate(spanferry_spans_refused_total[2m])) > 0
          or sum by (job, signal) (rate(spanferry_signal_requests_refused_total[2m])) > 0
          or sum by (job, signal) (rate(spanferry_signal_items_refused_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A gateway keeps refusing requests or items.
          runbook: docs/runbook.md#spanferrysendersrefused

      - alert: SpanferryProcessDown
        expr: count by (job) (up{job=~"spanferry.*"} == 0)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A Spanferry process cannot be scraped.
          runbook: docs/runbook.md#spanferryprocessdown
