global:
  scrape_interval: 5s
  evaluation_interval: 5s

scrape_configs:
  - job_name: spanferry
    file_sd_configs:
      - files: [targets.yml]
