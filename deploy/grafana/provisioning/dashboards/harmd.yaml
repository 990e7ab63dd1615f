apiVersion: 1
providers:
  - name: harmd
    folder: harmd
    type: file
    allowUiUpdates: false
    options:
      path: /etc/grafana/harmd
