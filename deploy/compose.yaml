# The simulated substation, harmd and all around it. See docs/deploy.md.
#   deploy/make-secrets
#   docker compose -f deploy/compose.yaml up --build -d
name: harmd

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local  # which rotates, so that logs cannot fill the disk

x-harmd: &harmd
  <<: *service
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

services:
  simulator:
    <<: *harmd
    command: [simulate, --host, 0.0.0.0, --port, "5020", --mqtt-host, mosquitto, --mqtt-port, "1883", --mqtt-username, meters]
    environment:
      HARMD_MQTT__PASSWORD: ${MQTT_METERS_PASSWORD:?run deploy/make-secrets}
    healthcheck:
      disable: true  # the image's check is for the daemon
    depends_on:
      mosquitto:
        condition: service_started

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    cap_drop: [ALL]
    command:
      - sh
      - -ec
      - |
        umask 077
        printf 'harmd:%s\nmeters:%s\n' "$$HARMD_PASSWORD" "$$METERS_PASSWORD" >/mosquitto/data/passwords
        mosquitto_passwd -U /mosquitto/data/passwords
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    environment:
      HARMD_PASSWORD: ${MQTT_HARMD_PASSWORD:?run deploy/make-secrets}
      METERS_PASSWORD: ${MQTT_METERS_PASSWORD:?run deploy/make-secrets}
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
    ports: ["127.0.0.1:1883:1883"]

  harmd:
    <<: *harmd
    environment:
      HARMD_MQTT__PASSWORD: ${MQTT_HARMD_PASSWORD:?run deploy/make-secrets}
      HARMD_INFLUX__PASSWORD: ${INFLUX_WRITE_PASSWORD:?run deploy/make-secrets}
      HARMD_WEB__TOKEN: ${PAGE_TOKEN:?run deploy/make-secrets}
    volumes:
      - ./site.toml:/etc/harmd/site.toml:ro
      - harmd:/var/lib/harmd
    ports: ["127.0.0.1:8430:8430"]
    stop_grace_period: 1m
    depends_on: [mosquitto, influxdb]

  influxdb:
    <<: *service
    image: influxdb:1.11.8
    environment:
      INFLUXDB_DB: harmd
      INFLUXDB_HTTP_AUTH_ENABLED: "true"
      INFLUXDB_HTTP_LOG_ENABLED: "false"
      INFLUXDB_REPORTING_DISABLED: "true"
      INFLUXDB_ADMIN_USER: admin
      INFLUXDB_ADMIN_PASSWORD: ${INFLUX_ADMIN_PASSWORD:?run deploy/make-secrets}
      INFLUXDB_WRITE_USER: harmd
      INFLUXDB_WRITE_USER_PASSWORD: ${INFLUX_WRITE_PASSWORD:?run deploy/make-secrets}
      INFLUXDB_READ_USER: grafana
      INFLUXDB_READ_USER_PASSWORD: ${INFLUX_READ_PASSWORD:?run deploy/make-secrets}
    volumes:
      - influxdb:/var/lib/influxdb
    ports: ["127.0.0.1:8086:8086"]

  grafana:
    <<: *service
    image: grafana/grafana:12.1.1
    cap_drop: [ALL]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?run deploy/make-secrets}
      GF_SECURITY_SECRET_KEY: ${GRAFANA_SECRET_KEY:?run deploy/make-secrets}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/harmd/harmd-bus.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      INFLUX_URL: http://influxdb:8086
      INFLUX_DATABASE: harmd
      INFLUX_READ_USER: grafana
      INFLUX_READ_PASSWORD: ${INFLUX_READ_PASSWORD:?run deploy/make-secrets}
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/harmd:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [influxdb]

volumes:
  mosquitto:
  harmd:
  influxdb:
  grafana:
