# The paper's six agents in real time, until stopped. See docs/docker.md.
#
#   docker compose up --build
#
# If port 1883 is taken, as by a Mosquitto of the system, put H2SYNC_PORT=1884 in front.

x-confined: &confined
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: on-failure:3

x-environment: &environment
  H2SYNC_BROKER: mqtt://broker:1883
  # What the logs tell a user on the host.
  H2SYNC_PUBLISHED_BROKER: mqtt://127.0.0.1:${H2SYNC_PORT:-1883}
  H2SYNC_PUBLISHED_DASHBOARD_PORT: ${H2SYNC_DASHBOARD_PORT:-8765}
  H2SYNC_HEALTH_FILE: /tmp/healthy

x-member: &member
  <<: *confined
  image: ${H2SYNC_IMAGE:-h2sync}
  pull_policy: never
  user: "10001:10001"
  environment: *environment
  # Members may start in any order, but the coordinator's service builds the image for all.
  depends_on: [coordinator]
  healthcheck:
    # A member that is connected and running makes the file again within a second.
    test: [CMD, rm, /tmp/healthy]
    interval: 5s
    start_period: 60s

services:
  broker:
    <<: *confined
    image: ${MOSQUITTO_IMAGE:-eclipse-mosquitto:2.0}
    user: "1883:1883"
    # The settings are no mounted file, since the broker's user may be unable to read a checkout.
    command: [sh, -c, "printenv SETTINGS > /tmp/mosquitto.conf && exec mosquitto -c /tmp/mosquitto.conf"]
    environment:
      # Open to anyone who reaches it, and so published on 127.0.0.1 only.
      # `h2sync deploy` writes a stack with TLS, passwords and an ACL.
      SETTINGS: |
        listener 1883
        allow_anonymous true
        persistence false
        set_tcp_nodelay true
        max_queued_messages 20000
        max_packet_size 33554432
        connection_messages false
    ports: ["127.0.0.1:${H2SYNC_PORT:-1883}:1883"]
    healthcheck:
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -t, health, -E]
      interval: 5s
      timeout: 5s

  coordinator:
    <<: *member
    build:
      context: .
      args:
        PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.11-slim}
    depends_on: [broker]
    # A restart after a failed run would hide the failure behind a new run.
    restart: "no"
    # With five steps of delay, a sample has 0.12 s to arrive.
    command: >-
      coordinator /src/scenario/demo.toml --clock realtime --duration inf --step 0.02 --delay 5

  dashboard:
    <<: *member
    command: dashboard --host 0.0.0.0 --port 8765
    environment:
      <<: *environment
      H2SYNC_DASHBOARD_TOKEN: ${H2SYNC_DASHBOARD_TOKEN:-}
    ports: ["127.0.0.1:${H2SYNC_DASHBOARD_PORT:-8765}:8765"]

  agent-1:
    <<: *member
    command: agent 1

  agent-2:
    <<: *member
    command: agent 2

  agent-3:
    <<: *member
    command: agent 3

  agent-4:
    <<: *member
    command: agent 4

  agent-5:
    <<: *member
    command: agent 5

  agent-6:
    <<: *member
    command: agent 6
