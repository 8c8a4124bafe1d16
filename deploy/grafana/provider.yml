apiVersion: 1
providers:
  - name: polylin
    type: file
    options:
      path: /etc/grafana/dashboards
