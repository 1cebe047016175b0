# TRACTWISE_TOKEN=... GRAFANA_PASSWORD=... docker compose --file ops/compose.yml up --build
# Every port is published on loopback only.
name: tractwise

services:
  kafka:
    image: apache/kafka:4.1.0
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    restart: unless-stopped

  tractwise:
    build:
      context: ..
      dockerfile: ops/Dockerfile
    environment:
      TRACTWISE_KAFKA: kafka:19092
      TRACTWISE_TOKEN: file:/run/secrets/token
      TRACTWISE_FEATURES: ${TRACTWISE_FEATURES:-}
    secrets: [token]
    ports: ["127.0.0.1:8750:8750"]
    volumes: ["tractwise:/var/lib/tractwise"]
    depends_on: [kafka]
    init: true
    stop_grace_period: 60s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    secrets:
      - source: token
        target: /etc/prometheus/token
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.3.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set GRAFANA_PASSWORD}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/tractwise.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/tractwise.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/tractwise.json:ro
    restart: unless-stopped

secrets:
  token:
    environment: TRACTWISE_TOKEN

volumes:
  kafka:
  prometheus:
  tractwise:
