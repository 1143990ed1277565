global:
  scrape_interval: 5s
  evaluation_interval: 5s

# Its own scrapes keep its newest sample at the present, so without this it would refuse a backlog of metrics after an hour.
storage:
  tsdb:
    out_of_order_time_window: 72h

rule_files: [alerts.yml]

scrape_configs:
  - job_name: spanferry
    file_sd_configs:
      - files: [targets.yml]
