apiVersion: 1
providers:
  - name: larder
    type: file
    options: { path: /etc/grafana/dashboards }
