# A StatefulSet, so that each gateway finds its spool again. Scale down only while the spools are empty.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: spanferry-gateway
spec:
  serviceName: spanferry-gateway-pods
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: spanferry-gateway}
  template:
    metadata:
      labels: {app: spanferry-gateway}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: spanferry
          image: spanferry:0.1.0
          args: [produce, --config, /etc/spanferry/spanferry.toml]
          ports:
            - {name: otlp-grpc, containerPort: 4317}
            - {name: otlp-http, containerPort: 4318}
            - {name: admin, containerPort: 9464}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 768Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/spanferry, readOnly: true}
            - {name: spool, mountPath: /var/lib/spanferry}
      volumes:
        - name: config
          configMap: {name: spanferry}
  volumeClaimTemplates:
    - metadata:
        name: spool
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: spanferry-gateway
spec:
  selector: {app: spanferry-gateway}
  ports:
    - {name: otlp-grpc, port: 4317, appProtocol: grpc}
    - {name: otlp-http, port: 4318, appProtocol: http}
---
apiVersion: v1
kind: Service
metadata:
  name: spanferry-gateway-pods
spec:
  clusterIP: None
  selector: {app: spanferry-gateway}
  ports:
    - {name: otlp-grpc, port: 4317, appProtocol: grpc}
    - {name: otlp-http, port: 4318, appProtocol: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: spanferry-gateway
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: spanferry-gateway}
