global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: polylin-master
    static_configs:
      - targets: ["master:9070"]

  - job_name: polylin-worker
    # Compose's DNS answers with every replica, so targets follow --scale.
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 9071
        refresh_interval: 5s
