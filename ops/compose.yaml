# A fleet on one Docker host. Build the image as ops/Dockerfile says, and then:
#
#   docker compose --file ops/compose.yaml up --detach --scale agent=3
#   docker compose --file ops/compose.yaml exec -T coordinator cat /var/lib/relux/state/client.token | relux login localhost
#   relux run --remote --otlp http://localhost:4318
#
# The dashboard is at http://localhost:7441, and the traces are at http://localhost:16686.

x-relux: &relux
  image: ${RELUX_IMAGE:-relux}
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  coordinator:
    <<: *relux
    command: [coordinator]
    restart: unless-stopped
    environment:
      RELUX_HTTP: 0.0.0.0:7441
    volumes:
      - state:/var/lib/relux
    ports:
      # RELUX_PUBLISH=0.0.0.0:7440 lets other hosts in.
      - ${RELUX_PUBLISH:-127.0.0.1:7440}:7440/udp
      - ${RELUX_PUBLISH:-127.0.0.1:7440}:7440/tcp
      - ${RELUX_PUBLISH_HTTP:-127.0.0.1:7441}:7441/tcp

  # Agents run other people's tests, so they get their own token and nothing else of the coordinator's.
  agent-token:
    <<: *relux
    entrypoint: [cp, /var/lib/relux/state/agent.token, /run/relux/]
    healthcheck:
      disable: true
    depends_on:
      coordinator:
        condition: service_healthy
    volumes:
      - state:/var/lib/relux:ro
      - agent-token:/run/relux

  agent:
    <<: *relux
    command: [agent]
    restart: unless-stopped
    # SIGTERM drains an agent. This is the default limit on a test, and a little more.
    stop_grace_period: 6m
    environment:
      RELUX_COORDINATOR: coordinator:7440
      RELUX_TOKEN_FILE: /run/relux/agent.token
      RELUX_SLOTS: ${RELUX_SLOTS:-2}
    depends_on:
      agent-token:
        condition: service_completed_successfully
    volumes:
      - agent-token:/run/relux:ro

  traces:
    image: jaegertracing/all-in-one:1.62.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:4318:4318
      - 127.0.0.1:16686:16686

volumes:
  state:
  agent-token:
