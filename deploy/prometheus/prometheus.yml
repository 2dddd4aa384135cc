global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: larder
    # Once tokens are set, give it one with read access:
    # authorization: { credentials_file: /etc/prometheus/larder-token }
    static_configs:
      - targets: ["larder:8080"]
    # The cluster profile's shards, if they are running.
    dns_sd_configs:
      - { names: [larder-shards], type: A, port: 8080 }
