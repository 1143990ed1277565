# Run with `promtool test rules alerts.test.yml`. Each alert is seen firing, and seen quiet.
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - interval: 1m
    input_series:
      - series: 'spanferry_backend_up{job="spanferry",instance="a"}'
        values: 1 0x4 1x9
    alert_rule_test:
      - {alertname: SpanferryBackendDown, eval_time: 8m}
      - alertname: SpanferryBackendDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: warning}
            exp_annotations:
              summary: The backend refuses data, which is waiting in Kafka.
              runbook: docs/runbook.md#spanferrybackenddown

  - interval: 1m
    input_series:
      - series: 'spanferry_tenants_down{job="spanferry",instance="a"}'
        values: 0 2x4 0x9
    alert_rule_test:
      - {alertname: SpanferryTenantDown, eval_time: 8m}
      - alertname: SpanferryTenantDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: warning}
            exp_annotations:
              summary: The backend refuses a tenant, whose data is waiting in Kafka.
              runbook: docs/runbook.md#spanferrytenantdown

  - interval: 1m
    input_series:
      - series: 'spanferry_retention_headroom_seconds{job="spanferry",instance="a",partition="0"}'
        values: 600-60x8 600x5
      - series: 'spanferry_consumer_lag_seconds{job="spanferry",instance="a",partition="0"}'
        values: 0+60x8 0x5
    alert_rule_test:
      - {alertname: SpanferryRetentionHeadroomLow, eval_time: 5m}
      - alertname: SpanferryRetentionHeadroomLow
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: critical}
            exp_annotations:
              summary: Undelivered records have used over half of the time that retention gives them.
              runbook: docs/runbook.md#spanferryretentionheadroomlow

  - interval: 1m
    input_series:
      - series: 'spanferry_records_expired_total{job="spanferry",instance="a"}'
        values: _x20 7x40
    alert_rule_test:
      - {alertname: SpanferryRecordsExpired, eval_time: 50m}
      - alertname: SpanferryRecordsExpired
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: critical}
            exp_annotations:
              summary: Retention deleted records before they were delivered.
              runbook: docs/runbook.md#spanferryrecordsexpired

  - interval: 1m
    input_series:
      - series: 'spanferry_records_cut_total{job="spanferry",instance="a",seen_by="reader"}'
        values: 0x20 7x40
    alert_rule_test:
      - {alertname: SpanferryRecordsCut, eval_time: 50m}
      - alertname: SpanferryRecordsCut
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: critical}
            exp_annotations:
              summary: A partition lost the end of its log, with records that Kafka had confirmed.
              runbook: docs/runbook.md#spanferryrecordscut

  - interval: 1m
    input_series:
      - series: 'spanferry_records_damaged_total{job="spanferry",instance="a"}'
        values: 0x20 7x40
    alert_rule_test:
      - {alertname: SpanferryRecordsDamaged, eval_time: 50m}
      - alertname: SpanferryRecordsDamaged
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: critical}
            exp_annotations:
              summary: Records were damaged on a broker's disk, and were skipped.
              runbook: docs/runbook.md#spanferryrecordsdamaged

  - interval: 1m
    input_series:
      - series: 'spanferry_records_missing_total{job="spanferry",instance="a"}'
        values: 0x20 7x40
    alert_rule_test:
      - {alertname: SpanferryRecordsMissing, eval_time: 50m}
      - alertname: SpanferryRecordsMissing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: warning}
            exp_annotations:
              summary: Offsets within retention held no record.
              runbook: docs/runbook.md#spanferryrecordsmissing

  - interval: 1m
    input_series:
      - series: 'spanferry_topic_compacted{job="spanferry",instance="a"}'
        values: 0 1x4 0x9
    alert_rule_test:
      - {alertname: SpanferryTopicCompacted, eval_time: 8m}
      - alertname: SpanferryTopicCompacted
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: critical}
            exp_annotations:
              summary: The topic is compacted, which keeps only the last record of each key.
              runbook: docs/runbook.md#spanferrytopiccompacted

  - interval: 1m
    input_series:
      - series: 'spanferry_stalled{job="spanferry",instance="a",cause="partition_unavailable"}'
        values: 0 1x4 0x9
    alert_rule_test:
      - {alertname: SpanferryStalled, eval_time: 8m}
      - alertname: SpanferryStalled
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: spanferry, cause: partition_unavailable, severity: warning}
            exp_annotations:
              summary: Some data is safe but does not move; the status page says why.
              runbook: docs/runbook.md#spanferrystalled

  - interval: 1m
    input_series:
      - series: 'spanferry_consumer_lag_seconds{job="spanferry",instance="a",partition="0"}'
        values: 0+60x20 1x5
    alert_rule_test:
      - {alertname: SpanferryLagHigh, eval_time: 12m}
      - alertname: SpanferryLagHigh
        eval_time: 18m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: warning}
            exp_annotations:
              summary: Data reaches the backend more than ten minutes late.
              runbook: docs/runbook.md#spanferrylaghigh

  - interval: 1m
    input_series:
      - series: 'spanferry_dead_letters_total{job="spanferry",instance="a",reason="poison"}'
        values: 0x4 2x40
    alert_rule_test:
      - {alertname: SpanferryDeadLetters, eval_time: 30m}
      - alertname: SpanferryDeadLetters
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: warning}
            exp_annotations:
              summary: Items or records were dead-lettered.
              runbook: docs/runbook.md#spanferrydeadletters

  - interval: 1m
    input_series:
      - series: 'spanferry_kafka_up{job="spanferry",instance="a"}'
        values: 1 0x4 1x9
    alert_rule_test:
      - {alertname: SpanferryKafkaDown, eval_time: 8m}
      - alertname: SpanferryKafkaDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: warning}
            exp_annotations:
              summary: Kafka cannot be used; gateways are spooling.
              runbook: docs/runbook.md#spanferrykafkadown

  - interval: 1m
    input_series:
      - series: 'spanferry_spool_bytes{job="spanferry",instance="a"}'
        values: 0+100x9
      - series: 'spanferry_spool_free_bytes{job="spanferry",instance="a"}'
        values: 1000-100x9
    alert_rule_test:
      - {alertname: SpanferrySpoolFilling, eval_time: 4m}
      - alertname: SpanferrySpoolFilling
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: critical}
            exp_annotations:
              summary: A spool is over half full; once it is full, senders are refused.
              runbook: docs/runbook.md#spanferryspoolfilling

  - interval: 1m
    input_series:
      - series: 'spanferry_spool_set_aside_bytes{job="spanferry",instance="a"}'
        values: 0 500x3 0x5
    alert_rule_test:
      - {alertname: SpanferrySpoolSetAside, eval_time: 7m}
      - alertname: SpanferrySpoolSetAside
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: critical}
            exp_annotations:
              summary: A spool holds acknowledged data that it could not deliver.
              runbook: docs/runbook.md#spanferryspoolsetaside

  - interval: 1m
    input_series:
      - series: 'spanferry_requests_refused_total{job="spanferry",instance="a",reason="overloaded"}'
        values: 0+5x10 50x10
      - series: 'spanferry_requests_refused_total{job="spanferry",instance="a",reason="not_traces"}'
        values: 0+5x20
    alert_rule_test:
      - {alertname: SpanferrySendersRefused, eval_time: 16m}
      - alertname: SpanferrySendersRefused
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: warning}
            exp_annotations:
              summary: A gateway keeps refusing requests or items.
              runbook: docs/runbook.md#spanferrysendersrefused

  - interval: 1m
    input_series:
      - series: 'up{job="spanferry",instance="a"}'
        values: 1 0x4 1x5
    alert_rule_test:
      - {alertname: SpanferryProcessDown, eval_time: 8m}
      - alertname: SpanferryProcessDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: spanferry, severity: warning}
            exp_annotations:
              summary: A Spanferry process cannot be scraped.
              runbook: docs/runbook.md#spanferryprocessdown
