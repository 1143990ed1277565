# Neither probe depends on the backend. autoscaling.yaml sets the number of replicas.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: spanferry-consumer
spec:
  selector:
    matchLabels: {app: spanferry-consumer}
  template:
    metadata:
      labels: {app: spanferry-consumer}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9465"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: spanferry
          image: spanferry:0.1.0
          args: [consume, --config, /etc/spanferry/spanferry.toml]
          ports:
            - {name: admin, containerPort: 9465}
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
      volumes:
        - name: config
          configMap: {name: spanferry}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: spanferry-consumer
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: spanferry-consumer}
