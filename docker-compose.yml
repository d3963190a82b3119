# `docker compose up` replays the default day into ./runs. The variables here are described in docs/stack.md.

x-service: &service
  image: ${FEEDERMARKET_IMAGE:-feedermarket:local}
  pull_policy: never
  init: true
  restart: on-failure:5
  depends_on: [broker]  # which builds the image; the services themselves start in any order
  entrypoint: [sh, /source/services/container.sh]
  environment:
    FEEDERMARKET_SCENARIO: ${FEEDERMARKET_SCENARIO:-}
    FEEDERMARKET_HOSTS: ${FEEDERMARKET_HOSTS:-2}
    FEEDERMARKET_LOG: ${FEEDERMARKET_LOG:-text}
  volumes:
    - &data ${FEEDERMARKET_DATA:-.}:/data:ro
    - &state state:/state
  healthcheck: &health
    test: [CMD-SHELL, "find /tmp/alive -newermt '-15 seconds' | grep -q ."]
    interval: 5s
    start_period: 60s

services:
  broker:
    <<: *service
    build:
      context: .
      args:
        BASE_IMAGE: ${FEEDERMARKET_BASE_IMAGE:-python:3.12-slim}
    pull_policy: build
    depends_on: []
    restart: unless-stopped
    command: [broker, --folder, /broker, --set, "bus.listen=0.0.0.0:4222"]
    ports: ["127.0.0.1:${FEEDERMARKET_BUS_PORT:-}:4222"]
    volumes: [*data, *state, "stream:/broker"]
    healthcheck:
      <<: *health
      test: [CMD, bash, -c, "read -t 2 greeting < /dev/tcp/127.0.0.1/4222"]

  clock:
    <<: *service
    command: [clock]

  dnsp:
    <<: *service
    command: [dnsp]

  coordinator:
    <<: *service
    command: [coordinator]

  aggregators:
    <<: *service
    command: [aggregators, --folder, /state]
    deploy:
      replicas: ${FEEDERMARKET_HOSTS:-2}

  recorder:
    <<: *service
    command: [recorder, --folder, /runs]
    user: root  # only until it has become the owner of ./runs
    volumes: &with-runs
      - *data
      - *state
      - ${FEEDERMARKET_RUNS:-./runs}:/runs
      - ./docker-compose.yml:/owner:ro

  dashboard:
    <<: *service
    command: [dashboard, --folder, /runs, --listen, "0.0.0.0:8050"]
    user: root  # likewise
    ports: ["127.0.0.1:${FEEDERMARKET_DASHBOARD_PORT-8050}:8050"]
    volumes: *with-runs

volumes:
  stream:
  state:  # the broker's password, and which host of aggregators is which
