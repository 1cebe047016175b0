global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboard rely on this name.
  - job_name: tractwise
    # A file beside this one. Leave it out if the daemon has no token.
    authorization:
      credentials_file: token
    static_configs:
      # Every daemon: each reports only its own markets.
      - targets: ["tractwise:8750"]
