apiVersion: 1
providers:
  - name: microgrid
    type: file
    folder: Microgrid
    allowUiUpdates: false
    options:
      path: /etc/grafana/microgrid
