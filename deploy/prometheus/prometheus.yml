# The alerts need these job names, and the label `feed`: sites that stand in for one another share one.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: rtrs-gateway
    scheme: https
    basic_auth:
      username: prometheus  # an operator's account
      password_file: rtrs.password
    tls_config:
      ca_file: rtrs-ca.pem
      server_name: rtrs.example.com
      # With tls.client_ca, give cert_file and key_file too.
    static_configs:
      - targets: ["192.0.2.10:7443", "198.51.100.10:7443"]
        labels: {feed: rtrs}

  - job_name: rtrs-feed  # rtrs-feed sync --metrics-port 9464, and publish on 9466
    static_configs:
      - targets: ["localhost:9464", "localhost:9466"]

  - job_name: rtrs-watch  # rtrs-dealer watch --metrics-port 9465
    static_configs:
      - targets: ["localhost:9465"]
