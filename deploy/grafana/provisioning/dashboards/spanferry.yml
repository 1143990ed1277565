apiVersion: 1
providers:
  - name: spanferry
    type: file
    options:
      path: /etc/grafana/dashboards
