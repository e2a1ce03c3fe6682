apiVersion: 1

providers:
  - name: gmstream
    type: file
    options:
      path: /etc/grafana/provisioning/dashboards
