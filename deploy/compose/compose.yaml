# A sender, three relays on networks of their own, and a receiver that dials them and opens no port.
# What you put in outbox/ comes out in inbox/. Run ./setup.sh first: see docs/operating.md.

x-vpec: &vpec
  image: ${VPEC_IMAGE:-vpec}
  user: ${VPEC_USER:?run ./setup.sh first}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  # Docker answers for running containers. This keeps the name of a stopped one from being asked outside.
  dns: 127.0.0.1

x-health: &health
  test: [CMD, /bin/vpec, status, --admin, "9400"]
  interval: 15s

services:
  sender:
    <<: *vpec
    command: send -c /keys/sender.toml --watch /outbox --admin 9400
    volumes: ["./keys/sender:/keys:ro", "./outbox:/outbox:ro"]
    networks: [path-1, path-2, path-3]
    healthcheck: *health

  relay-1:
    <<: *vpec
    command: relay -c /keys/relay-1.toml
    volumes: ["./keys/relay-1:/keys:ro"]
    networks: [path-1]

  # setup.sh makes `honest` the default profile, and `--profile chaos` takes its place.
  relay-2:
    <<: *vpec
    profiles: [honest]
    command: relay -c /keys/relay-2.toml
    volumes: ["./keys/relay-2:/keys:ro"]
    networks: [path-2]

  chaos:
    <<: *vpec
    profiles: [chaos]
    command: chaos -c /keys/relay-2.toml --on 2 --attack ${VPEC_ATTACK:-flip} --admin 9200
    volumes: ["./keys/relay-2:/keys:ro"]
    networks:
      path-2:
        aliases: [relay-2]
      # Unlike a relay, the proxy joins the other networks, for the drill that shares them with it.
      path-1:
      path-3:

  # A proxy takes attacks only from loopback, so the drill runs beside it.
  drill:
    image: ${VPEC_IMAGE:-vpec}
    user: ${VPEC_USER:?run ./setup.sh first}
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    profiles: [drill]
    entrypoint: /bin/vpec drill -c /keys/sender.toml --chaos 9200
    command: --attack all
    volumes: ["./keys/sender:/keys:ro"]
    network_mode: service:chaos

  relay-3:
    <<: *vpec
    command: relay -c /keys/relay-3.toml
    volumes: ["./keys/relay-3:/keys:ro"]
    networks: [path-3]

  receiver:
    <<: *vpec
    command: receive -c /keys/receiver.toml --out /inbox --admin 9400
    volumes: ["./keys/receiver:/keys:ro", "./inbox:/inbox"]
    networks: [path-1, path-2, path-3]
    healthcheck: *health

networks:
  path-1: { internal: true }
  path-2: { internal: true }
  path-3: { internal: true }
