apiVersion: 1
providers:
  - name: rolling-smc
    type: file
    options:
      path: /etc/rolling-smc
