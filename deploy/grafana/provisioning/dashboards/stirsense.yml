apiVersion: 1
providers:
  - name: stirsense
    type: file
    options:
      path: /etc/grafana/dashboards
