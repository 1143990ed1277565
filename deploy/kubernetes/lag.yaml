# Keeps lag and headroom visible while every consumer is dead.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: spanferry-lag
spec:
  replicas: 1
  selector:
    matchLabels: {app: spanferry-lag}
  template:
    metadata:
      labels: {app: spanferry-lag}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9466"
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
          args: [lag, --config, /etc/spanferry/spanferry.toml]
          ports:
            - {name: admin, containerPort: 9466}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 10m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/spanferry, readOnly: true}
      volumes:
        - name: config
          configMap: {name: spanferry}
