# `docker compose up` replays the default day into ./runs. The variables here are described in docs/stack.md.

x-service: &service
  image: ${FEEDERMARKET_IMAGE:-feedermarket:local}
  pull_policy: never
  init: true
  restart: on-failure:5
  depends_on: [broker]  # which builds the image; the services themselves start in any order
  entrypoint: [python, -P, -m, feedermarket.launch.container]
  user: root  # only until the entry point has become an ordinary user
  environment:
    FEEDERMARKET_SCENARIO: ${FEEDERMARKET_SCENARIO:-}
    FEEDERMARKET_HOSTS: ${FEEDERMARKET_HOSTS:-2}
    FEEDERMARKET_LOG: ${FEEDERMARKET_LOG:-text}
  healthcheck: &health
    test: [CMD-SHELL, "find /tmp/alive -newermt '-15 seconds' | grep -q ."]
    interval: 5s
    start_period: 60s

x-mounts:
  - &data ${FEEDERMARKET_DATA:-.}:/data:ro
  - &runs ${FEEDERMARKET_RUNS:-./runs}:/runs
  - &owner ./docker-compose.yml:/owner:ro

services:
  broker:
    <<: *service
    build:
      context: .
      args:
        BASE_IMAGE: ${FEEDERMARKET_BASE_IMAGE:-python:3.12-slim}
        NATS_IMAGE: ${FEEDERMARKET_NATS_IMAGE:-}
    pull_policy: build
    depends_on: []
    restart: unless-stopped
    command: [broker, --folder, /broker, --set, "bus.listen=0.0.0.0:4222"]
    ports: ["127.0.0.1:${FEEDERMARKET_BUS_PORT:-}:4222"]
    volumes:
      - *data
      - stream:/broker
      - clock-login:/logins/clock
      - dnsp-login:/logins/dnsp
      - coordinator-login:/logins/coordinator
      - nodes-login:/logins/nodes
      - aggregators-login:/logins/aggregators
      - recorder-login:/logins/recorder
      - dashboard-login:/logins/dashboard
    healthcheck:
      <<: *health
      test: [CMD, bash, -c, "read -t 2 greeting < /dev/tcp/127.0.0.1/4222"]

  clock:
    <<: *service
    command: [clock]
    volumes: [*data, "clock-login:/login:ro"]

  dnsp:
    <<: *service
    command: [dnsp]
    volumes: [*data, "dnsp-login:/login:ro"]

  coordinator:
    <<: *service
    command: [coordinator]
    volumes: [*data, "coordinator-login:/login:ro"]

  nodes:  # exits at once unless market.clearing = "peer"
    <<: *service
    command: [nodes]
    volumes: [*data, "nodes-login:/login:ro"]

  aggregators:
    <<: *service
    command: [aggregators, --folder, /state]
    volumes: [*data, "aggregators-login:/login:ro", "state:/state"]
    deploy:
      replicas: ${FEEDERMARKET_HOSTS:-2}

  recorder:
    <<: *service
    command: [recorder, --folder, /runs]
    volumes: [*data, "recorder-login:/login:ro", *runs, *owner]

  dashboard:
    <<: *service
    command: [dashboard, --folder, /runs, --listen, "0.0.0.0:8050"]
    ports: ["127.0.0.1:${FEEDERMARKET_DASHBOARD_PORT-8050}:8050"]
    volumes: [*data, "dashboard-login:/login:ro", *runs, *owner]

volumes:
  stream:  # the broker's store, and its own password
  state:  # which host of aggregators is which
  clock-login:
  dnsp-login:
  coordinator-login:
  nodes-login:
  aggregators-login:
  recorder-login:
  dashboard-login:
