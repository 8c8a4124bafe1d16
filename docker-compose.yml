# A master, 8 workers and Prometheus. docs/deployment.md lists the commands and the variables.

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# No `image:`, or Compose would ask a registry for that name before it builds.
x-polylin: &polylin
  <<: *confined
  build:
    context: .
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}

x-access: &access
  POLYLIN_TOKEN: ${POLYLIN_TOKEN:-}
  # Lets the services start without a token; one that is set is still demanded.
  POLYLIN_INSECURE: "1"

x-master: &master
  <<: *polylin
  # Whichever master starts first leads, and one that is restarted stands by.
  command: [master, --standby]
  environment:
    <<: *access
    POLYLIN_LISTEN: 0.0.0.0:7070
    POLYLIN_METRICS: 0.0.0.0:9070
    POLYLIN_STATE_DIR: /var/lib/polylin
    # The name stands for every replica, so --scale needs no other change.
    POLYLIN_WORKERS: worker:7071
  networks:
    default:
      # This name stands for both masters, and only the one that leads accepts connections.
      aliases: [masters]
  volumes: ["state:/var/lib/polylin"]
  healthcheck:
    # More often than the image asks, because the client waits for the first check.
    interval: 10s
  restart: unless-stopped

services:
  master:
    <<: *master
    hostname: master
    ports: ["127.0.0.1:${MASTER_PORT:-7070}:7070"]

  # docker compose --profile standby up -d
  standby:
    <<: *master
    profiles: [standby]
    hostname: standby
    ports: ["127.0.0.1:${STANDBY_PORT:-7080}:7070"]
    depends_on: [master]

  worker:
    <<: *polylin
    command: [worker]
    environment:
      <<: *access
      POLYLIN_LISTEN: 0.0.0.0:7071
      POLYLIN_METRICS: 0.0.0.0:9071
    deploy:
      replicas: 8
      resources:
        limits:
          # A worker offers 75% of this for shards. With no limit, each would claim the same RAM.
          memory: ${WORKER_MEMORY:-1g}
    restart: unless-stopped

  # docker compose run --rm client solve gallery:poisson:64
  client:
    <<: *polylin
    profiles: [client]
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
        EXTRAS: ${CLIENT_EXTRAS:-plot}
    # For --local, whose master keeps the matrix there.
    tmpfs: [/tmp]
    # Where docs/deployment.md mounts your files.
    working_dir: /data
    environment:
      MPLCONFIGDIR: /tmp
      POLYLIN_MASTER: masters:7070
      POLYLIN_TOKEN: ${POLYLIN_TOKEN:-}
    healthcheck:
      disable: true
    depends_on:
      master:
        condition: service_healthy

  prometheus:
    <<: *confined
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - metrics:/prometheus
    restart: unless-stopped

  grafana:
    <<: *confined
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.1}
    profiles: [grafana]
    # Grafana keeps its database and plugins in its own tree.
    read_only: false
    environment:
      # Looking needs no login, since the port is open to this host only.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/polylin.json
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    volumes:
      - ./deploy/grafana/datasource.yml:/etc/grafana/provisioning/datasources/polylin.yml:ro
      - ./deploy/grafana/provider.yml:/etc/grafana/provisioning/dashboards/polylin.yml:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  state:
  metrics:
