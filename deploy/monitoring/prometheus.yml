# An example Prometheus config. List each site's admin_listen under `targets`.
# Keep the job's name, since the NearloadDown alert selects by it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: nearload
    static_configs:
      - targets: ["127.0.0.1:9090"]
