# A gateway, which also schedules and serves data, and its workers:
#   docker compose -f deploy/compose.yaml up --build --scale worker=4
x-host: &host
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  restart: unless-stopped
  stop_grace_period: 2m # longer than the drain
  entrypoint: ["sh", "-ec"]

services:
  gateway:
    <<: *host
    command:
      - |
        test -e "$$HYPHA_STATE/net/authority.json" || hypha net init
        hypha net invite --roles worker --uses 1000 --ttl 8760h --addr "$$GATEWAY" >"$$TOKEN.new"
        mv "$$TOKEN.new" "$$TOKEN"
        exec hypha host --roles gateway,scheduler,data
    environment:
      GATEWAY: /dns4/gateway/tcp/7470
      TOKEN: /var/lib/hypha-invitation/token
      HYPHA_HTTP: 0.0.0.0:8080
    ports:
      - 7470:7470/tcp
      - 7470:7470/udp
      - 127.0.0.1:8080:8080
    volumes:
      - gateway:/var/lib/hypha
      - invitation:/var/lib/hypha-invitation

  worker:
    <<: *host
    # Each replica has a state volume of its own, from the image.
    command:
      - HYPHA_JOIN=$$(cat "$$TOKEN") exec hypha host --roles worker
    environment:
      TOKEN: /var/lib/hypha-invitation/token
    depends_on:
      gateway:
        condition: service_healthy
    volumes:
      - invitation:/var/lib/hypha-invitation:ro
    deploy:
      replicas: 2
      resources:
        limits: # which is what each offers
          cpus: "2"
          memory: 4G

volumes:
  gateway:
  invitation:
