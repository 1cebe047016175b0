apiVersion: 1
providers:
  - name: tractwise
    type: file
    options:
      path: /etc/grafana/dashboards
