# Two sites and three NATS nodes on one host, to rehearse failover. ../README.md has the steps.
name: rtrs

x-confined: &confined
  user: "10001:10001"
  read_only: true
  tmpfs: [/tmp, /var/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  restart: unless-stopped

x-gateway-image: &gateway-image
  image: rtrs-gateway
  pull_policy: never

x-nats: &nats
  <<: *confined
  image: nats:2.10-alpine
  entrypoint: [sh, -c]
  command:
    - . /secrets/password.env && export NATS_PASSWORD && exec nats-server --config /etc/nats.conf
  stop_signal: SIGINT
  networks: [journal]
  depends_on:
    prepare: {condition: service_completed_successfully}

# The server parses these values, so each has quotes of its own.
x-nats-environment: &nats-environment
  NATS_LISTEN: '"0.0.0.0:4222"'
  NATS_ROUTE_LISTEN: '"0.0.0.0:6222"'
  NATS_ROUTE_1: '"nats://nats1:6222"'
  NATS_ROUTE_2: '"nats://nats2:6222"'
  NATS_ROUTE_3: '"nats://nats3:6222"'
  NATS_STORE: '"/store"'
  NATS_CERTIFICATE: '"/secrets/node.pem"'
  NATS_KEY: '"/secrets/node.key"'
  NATS_CA: '"/secrets/ca.pem"'

x-site: &site
  <<: [*confined, *gateway-image]
  command: [serve, /site]
  # On this network, the name rtrs has both sites' addresses, and a feed handler tries each.
  networks:
    journal:
    default: {aliases: [rtrs]}
  depends_on: [nats1, nats2, nats3]
  ulimits: {nofile: 65536}

services:
  # Makes the keys, the passwords and the sites, once. It is root only to give the volumes away.
  prepare:
    <<: [*confined, *gateway-image]
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    restart: "no"
    network_mode: none
    healthcheck: {disable: true}
    entrypoint: [sh, /deploy/compose/prepare, /volumes, "10001:10001"]
    volumes:
      - ..:/deploy:ro
      - east:/volumes/east
      - west:/volumes/west
      - nats1:/volumes/nats1
      - nats2:/volumes/nats2
      - nats3:/volumes/nats3
      - secrets:/volumes/secrets

  nats1:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: '"nats1"'}
    volumes: ["../nats/nats.conf:/etc/nats.conf:ro", "secrets:/secrets:ro", "nats1:/store"]
  nats2:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: '"nats2"'}
    volumes: ["../nats/nats.conf:/etc/nats.conf:ro", "secrets:/secrets:ro", "nats2:/store"]
  nats3:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: '"nats3"'}
    volumes: ["../nats/nats.conf:/etc/nats.conf:ro", "secrets:/secrets:ro", "nats3:/store"]

  east:
    <<: *site
    volumes: ["east:/site"]
    ports: ["127.0.0.1:7001:7001", "127.0.0.1:7443:7443", "127.0.0.1:8883:8883"]
  west:
    <<: *site
    volumes: ["west:/site"]
    ports: ["127.0.0.1:17001:7001", "127.0.0.1:17443:7443", "127.0.0.1:18883:8883"]

networks:
  journal: {internal: true}

volumes:
  east:
  west:
  nats1:
  nats2:
  nats3:
  secrets:
