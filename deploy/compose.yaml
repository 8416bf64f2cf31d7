# Written by `millman compose`: a simulator, a center, and one node per sensor.
# The dashboard is at http://127.0.0.1:7480/, and gRPC with TLS at 127.0.0.1:7470.
#
# To use a real sensor, give its node your own --driver.

x-container: &container
  image: ${MILLMAN_IMAGE:-millman:latest}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

x-service: &service
  <<: *container
  restart: unless-stopped
  environment:
    MILLMAN_TLS: /tls
    MILLMAN_CENTER: center:7470
  depends_on:
    certs:
      condition: service_completed_successfully

x-health: &health
  interval: 3s
  timeout: 5s
  retries: 3
  start_period: 20s

services:
  # Makes the certificates on the first start. Each party's volume holds only its own key.
  certs:
    <<: *container
    build:
      context: ".."
      dockerfile: deploy/Dockerfile
    command: [certs, "harbour", "--out=/data", "--owner=65532"]
    # Docker gives new volumes to root, so this step hands the keys to the image's user.
    user: "0"
    cap_add: [CHOWN]
    network_mode: none
    healthcheck:
      disable: true
    volumes:
      - center-tls:/data/center
      - simulator-tls:/data/simulator
      - node-gnss-tls:/data/node-gnss
      - node-pier-camera-tls:/data/node-pier-camera
      - node-mole-camera-tls:/data/node-mole-camera
      - node-radar-tls:/data/node-radar
      - authority-tls:/data/authority
      - reader-tls:/data/reader
      - admin-tls:/data/admin

  simulator:
    <<: *service
    command: [simulate, "harbour", "--forever", "--listen=0.0.0.0:7471", "--data=/data"]
    networks: [sensing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, "--center=localhost:7471"]
    volumes:
      - simulator-tls:/tls:ro
      - simulator-data:/data

  center:
    <<: *service
    command: [center, "harbour", "--listen=0.0.0.0:7470", "--data=/data"]
    ports: ["127.0.0.1:${MILLMAN_PORT-7470}:7470"]
    networks: [default, viewing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, "--center=localhost:7470"]
    volumes:
      - center-tls:/tls:ro
      - center-data:/data

  node-gnss:
    <<: *service
    command: [node, "harbour", "--sensor=gnss", "--driver=simulator:7471", "--data=/data"]
    networks: [default, sensing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, "--sensor=gnss"]
    volumes:
      - node-gnss-tls:/tls:ro
      - node-gnss-data:/data

  node-pier-camera:
    <<: *service
    command: [node, "harbour", "--sensor=pier-camera", "--driver=simulator:7471", "--data=/data"]
    networks: [default, sensing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, "--sensor=pier-camera"]
    volumes:
      - node-pier-camera-tls:/tls:ro
      - node-pier-camera-data:/data

  node-mole-camera:
    <<: *service
    command: [node, "harbour", "--sensor=mole-camera", "--driver=simulator:7471", "--data=/data"]
    networks: [default, sensing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, "--sensor=mole-camera"]
    volumes:
      - node-mole-camera-tls:/tls:ro
      - node-mole-camera-data:/data

  node-radar:
    <<: *service
    command: [node, "harbour", "--sensor=radar", "--driver=simulator:7471", "--data=/data"]
    networks: [default, sensing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, "--sensor=radar"]
    volumes:
      - node-radar-tls:/tls:ro
      - node-radar-data:/data

  # Lends the reader's certificate to a browser on this host. The nodes cannot reach it.
  dashboard:
    <<: *service
    command: [tunnel, "--listen=0.0.0.0:7480", --insecure, "--host=dashboard"]
    ports: ["127.0.0.1:${MILLMAN_DASHBOARD_PORT-7480}:7480"]
    networks: [viewing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health]
    volumes:
      - reader-tls:/tls:ro

networks:
  # A node that is cut off from the center still has its sensor.
  sensing:
  viewing:

volumes:
  center-tls:
  simulator-tls:
  node-gnss-tls:
  node-pier-camera-tls:
  node-mole-camera-tls:
  node-radar-tls:
  authority-tls:
  reader-tls:
  admin-tls:
  center-data:
  simulator-data:
  node-gnss-data:
  node-pier-camera-data:
  node-mole-camera-data:
  node-radar-data:
