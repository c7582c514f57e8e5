# A demo cluster: five sites with emulated round trips, two services, and a load that overloads one site after another.
# Run `docker compose up`, then open http://localhost:9090/. See docs/guides/compose.md.

x-common: &common
  image: ${IMAGE:-nearload:local}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # No outside DNS server, so that looking up a container that is down fails at once. Docker still resolves the others.
  dns: 127.0.0.1
  entrypoint: [python3, -m, nearload.lab.compose_cluster]
  depends_on:
    setup: {condition: service_completed_successfully}

x-check: &check
  interval: 5s
  timeout: 5s
  start_period: 60s

x-site: &site
  <<: *common
  volumes: ["sites:/etc/nearload:ro"]
  stop_grace_period: 35s
  healthcheck: {<<: *check, test: [CMD, healthcheck, "9090", /readyz]}

x-backend: &backend
  <<: *common
  entrypoint: [nearload, backend, "--listen=0.0.0.0:3000", --workers=4, --work-ms=100]
  networks: [lan]
  healthcheck: {<<: *check, test: [CMD, healthcheck, "3000", /healthz]}

x-chat: &chat
  <<: *backend
  entrypoint: [nearload, backend, "--listen=0.0.0.0:3000", --workers=4, --work-ms=300]

services:
  # Runs once, to write the CA and each site's certificate and config.
  setup:
    <<: *common
    build:
      context: .
      args: [BASE_IMAGE, SOLVERS]
    command: [setup]
    depends_on: {}
    networks: [lan]
    volumes: ["ca:/var/lib/nearload", "sites:/etc/nearload"]
    healthcheck: {disable: true}

  warsaw:
    <<: *site
    command: [site, warsaw]
    networks: {lan: {}, wan: {aliases: [warsaw.wan]}}
    ports:
      - "127.0.0.1:${STATUS_PORT:-9090}:9090"
      - "127.0.0.1:${HTTP_PORT:-8080}:8080"
  warsaw-backend:
    <<: *backend
    command: [--name=warsaw]

  frankfurt:
    <<: *site
    command: [site, frankfurt]
    networks: {lan: {}, wan: {aliases: [frankfurt.wan]}}
  frankfurt-backend:
    <<: *backend
    command: [--name=frankfurt]

  london:
    <<: *site
    command: [site, london]
    networks: {lan: {}, wan: {aliases: [london.wan]}}
  london-backend:
    <<: *backend
    command: [--name=london]
  london-chat:
    <<: *chat
    command: [--name=london-chat]

  montreal:
    <<: *site
    command: [site, montreal]
    networks: {lan: {}, wan: {aliases: [montreal.wan]}}
  montreal-backend:
    <<: *backend
    command: [--name=montreal]
  montreal-chat:
    <<: *chat
    command: [--name=montreal-chat]

  tokyo:
    <<: *site
    command: [site, tokyo]
    networks: {lan: {}, wan: {aliases: [tokyo.wan]}}
  tokyo-backend:
    <<: *backend
    command: [--name=tokyo]

  load:
    <<: *common
    command: [load, "${LOAD_MINUTES:-480}"]
    networks: [lan]
    healthcheck: {disable: true}
    depends_on:
      warsaw: {condition: service_healthy}
      warsaw-backend: {condition: service_healthy}
      frankfurt: {condition: service_healthy}
      frankfurt-backend: {condition: service_healthy}
      london: {condition: service_healthy}
      london-backend: {condition: service_healthy}
      london-chat: {condition: service_healthy}
      montreal: {condition: service_healthy}
      montreal-backend: {condition: service_healthy}
      montreal-chat: {condition: service_healthy}
      tokyo: {condition: service_healthy}
      tokyo-backend: {condition: service_healthy}

networks:
  # Users and backends.
  lan: {}
  # Between the sites.
  wan: {internal: true}

volumes:
  ca: {}
  sites: {}
