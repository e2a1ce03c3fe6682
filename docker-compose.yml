# Apache Kafka, two workers and the demo's producer, reachable from this machine only.
#
#   export GMSTREAM_TOKEN=$(openssl rand -hex 16)
#   docker compose up --build
#   curl -H "Authorization: Bearer $GMSTREAM_TOKEN" http://127.0.0.1:6066/v1/streams/packets/keys

x-worker: &worker
  build: .
  environment:
    GMSTREAM_TOKEN: ${GMSTREAM_TOKEN:?set it to a secret of your choice}
  depends_on:
    producer:
      condition: service_started
  # A worker that comes up before the producer has created the topic exits, and is started again.
  restart: on-failure

services:
  kafka:
    image: apache/kafka:4.1.2
    ports: ["127.0.0.1:9092:19092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      # The other containers come in by DOCKER, programs on this machine by HOST.
      KAFKA_LISTENERS: DOCKER://:9092,HOST://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: DOCKER://kafka:9092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: DOCKER:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: DOCKER
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092 --list
      interval: 10s
      timeout: 20s
      retries: 12

  producer:
    build: .
    command: demo --broker kafka:9092
    init: true
    depends_on:
      kafka:
        condition: service_healthy

  worker-1:
    <<: *worker
    command: >-
      worker --broker kafka:9092 --topic packets --window 10s --retention 10m
      --host 0.0.0.0 --advertise http://worker-1:6066
    ports: ["127.0.0.1:6066:6066"]

  worker-2:
    <<: *worker
    command: >-
      worker --broker kafka:9092 --topic packets --window 10s --retention 10m
      --host 0.0.0.0 --advertise http://worker-2:6066
    ports: ["127.0.0.1:6067:6066"]

  # The CDN recipe in Grafana, at http://127.0.0.1:3000. Sign in as admin, with the token.
  #   docker compose up --build grafana
  cdn-traffic:
    build: .
    profiles: [grafana]
    entrypoint: [sh, -c]
    command: ["python /example/traffic.py | gmstream send - --broker kafka:9092 --topic cdn"]
    init: true
    volumes: ["./examples/grafana:/example:ro"]
    depends_on:
      kafka:
        condition: service_healthy

  cdn-worker:
    <<: *worker
    profiles: [grafana]
    command: worker --config /example/gmstream.toml --broker kafka:9092 --host 0.0.0.0
    volumes: ["./examples/grafana:/example:ro"]
    ports: ["127.0.0.1:6068:6066", "127.0.0.1:3306:3306"]
    depends_on: [cdn-traffic]

  grafana:
    image: grafana/grafana:12.3.0
    profiles: [grafana]
    environment:
      GMSTREAM_TOKEN: ${GMSTREAM_TOKEN:?set it to a secret of your choice}
      GF_SECURITY_ADMIN_PASSWORD: ${GMSTREAM_TOKEN}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/cdn.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
    volumes: ["./examples/grafana/provisioning:/etc/grafana/provisioning:ro"]
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [cdn-worker]
