global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: rolling-smc
    static_configs:
      - targets: ["daemon:9464"]
