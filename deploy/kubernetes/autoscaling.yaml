# Needs KEDA 2. An outage raises lag too, so the count is capped at the number of partitions,
# and partitions whose commit stands still are left out.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: spanferry-consumer
spec:
  scaleTargetRef:
    name: spanferry-consumer
  minReplicaCount: 2
  maxReplicaCount: 12
  triggers:
    - type: kafka
      metadata:
        # In full, since KEDA resolves it from its own namespace.
        bootstrapServers: kafka.default.svc:9092
        topic: otlp_spans
        consumerGroup: spanferry
        lagThreshold: "200000"
        offsetResetPolicy: earliest
        allowIdleConsumers: "false"
        excludePersistentLag: "true"
    - type: kafka
      metadata:
        bootstrapServers: kafka.default.svc:9092
        topic: otlp_logs
        consumerGroup: spanferry
        lagThreshold: "100000"
        offsetResetPolicy: earliest
        allowIdleConsumers: "false"
        excludePersistentLag: "true"
    - type: kafka
      metadata:
        bootstrapServers: kafka.default.svc:9092
        topic: otlp_metrics
        consumerGroup: spanferry
        lagThreshold: "20000"
        offsetResetPolicy: earliest
        allowIdleConsumers: "false"
        excludePersistentLag: "true"
