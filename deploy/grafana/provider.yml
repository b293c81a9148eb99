apiVersion: 1
providers:
  - name: ipcomp
    type: file
    options: { path: /var/lib/grafana/dashboards }
