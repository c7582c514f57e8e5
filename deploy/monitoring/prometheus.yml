# An example. Name each site's admin_listen, and keep the job's name: the NearloadDown alert looks for it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: nearload
    static_configs:
      - targets: ["127.0.0.1:9090"]
