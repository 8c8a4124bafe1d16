global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: polylin-master
    # The master, and the standby if there is one.
    dns_sd_configs:
      - names: [masters]
        type: A
        port: 9070
        refresh_interval: 5s

  - job_name: polylin-worker
    # Compose's DNS answers with every replica, so targets follow --scale.
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 9071
        refresh_interval: 5s
