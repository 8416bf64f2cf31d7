# Three NATS servers, two centers that replicate each other, and a node per sensor of `fleet`.
# The dashboard is at http://127.0.0.1:7480/, and gRPC with TLS at 127.0.0.1:7470 and :7472.
#
# For two shards in place of two replicas, set MILLMAN_PARTITIONS_1=0-7 and MILLMAN_PARTITIONS_2=8-15.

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
    MILLMAN_CENTER: center-1:7470,center-2:7470
    MILLMAN_JOURNAL: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
  depends_on:
    certs:
      condition: service_completed_successfully

x-health: &health
  interval: 3s
  timeout: 5s
  retries: 3
  start_period: 40s

x-nats: &nats
  <<: *container
  image: ${NATS_IMAGE:-nats:2}
  restart: unless-stopped
  command: [--config, /nats.conf]
  networks: [journal]

# A center keeps nothing on a disk of its own.
x-center: &center
  <<: *service
  networks: [default, journal, viewing]
  healthcheck:
    <<: *health
    test: [CMD, /millman, health, "--center=localhost:7470"]
  volumes: ["center-tls:/tls:ro"]

services:
  # Makes the certificates on the first start. Each party's volume holds only its own key.
  certs:
    <<: *container
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [certs, fleet, --out=/data, --owner=65532, --host=center-1, --host=center-2]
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
      - node-beacons-tls:/data/node-beacons
      - node-north-camera-tls:/data/node-north-camera
      - node-east-camera-tls:/data/node-east-camera
      - authority-tls:/data/authority
      - reader-tls:/data/reader
      - admin-tls:/data/admin

  nats-1:
    <<: *nats
    environment: [NAME=nats-1]
    volumes: ["./nats.conf:/nats.conf:ro", "nats-1-data:/data"]

  nats-2:
    <<: *nats
    environment: [NAME=nats-2]
    volumes: ["./nats.conf:/nats.conf:ro", "nats-2-data:/data"]

  nats-3:
    <<: *nats
    environment: [NAME=nats-3]
    volumes: ["./nats.conf:/nats.conf:ro", "nats-3-data:/data"]

  center-1:
    <<: *center
    command: [center, fleet, "--listen=0.0.0.0:7470", "--partitions=${MILLMAN_PARTITIONS_1:-0-15}"]
    ports: ["127.0.0.1:${MILLMAN_PORT-7470}:7470"]

  center-2:
    <<: *center
    command: [center, fleet, "--listen=0.0.0.0:7470", "--partitions=${MILLMAN_PARTITIONS_2:-0-15}"]
    ports: ["127.0.0.1:${MILLMAN_PORT_2-7472}:7470"]

  simulator:
    <<: *service
    command:
      [simulate, fleet, "--set=simulation.targets=${MILLMAN_TARGETS:-20}", --forever, "--listen=0.0.0.0:7471", --data=/data]
    networks: [sensing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, "--center=localhost:7471"]
    volumes: ["simulator-tls:/tls:ro", "simulator-data:/data"]

  node-gnss:
    <<: *service
    command: [node, fleet, --sensor=gnss, "--driver=simulator:7471", --data=/data]
    networks: [default, sensing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, --sensor=gnss]
    volumes: ["node-gnss-tls:/tls:ro", "node-gnss-data:/data"]

  node-beacons:
    <<: *service
    command: [node, fleet, --sensor=beacons, "--driver=simulator:7471", --data=/data]
    networks: [default, sensing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, --sensor=beacons]
    volumes: ["node-beacons-tls:/tls:ro", "node-beacons-data:/data"]

  node-north-camera:
    <<: *service
    command: [node, fleet, --sensor=north-camera, "--driver=simulator:7471", --data=/data]
    networks: [default, sensing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, --sensor=north-camera]
    volumes: ["node-north-camera-tls:/tls:ro", "node-north-camera-data:/data"]

  node-east-camera:
    <<: *service
    command: [node, fleet, --sensor=east-camera, "--driver=simulator:7471", --data=/data]
    networks: [default, sensing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health, --sensor=east-camera]
    volumes: ["node-east-camera-tls:/tls:ro", "node-east-camera-data:/data"]

  # Lends the reader's certificate to a browser on this host. The nodes cannot reach it.
  dashboard:
    <<: *service
    command: [tunnel, "--listen=0.0.0.0:7480", --insecure, "--host=dashboard"]
    ports: ["127.0.0.1:${MILLMAN_DASHBOARD_PORT-7480}:7480"]
    networks: [viewing]
    healthcheck:
      <<: *health
      test: [CMD, /millman, health]
    volumes: ["reader-tls:/tls:ro"]

networks:
  # NATS asks for no login here, so only the centers may reach it.
  journal:
    internal: true
  sensing:
  viewing:

volumes:
  center-tls:
  simulator-tls:
  node-gnss-tls:
  node-beacons-tls:
  node-north-camera-tls:
  node-east-camera-tls:
  authority-tls:
  reader-tls:
  admin-tls:
  nats-1-data:
  nats-2-data:
  nats-3-data:
  simulator-data:
  node-gnss-data:
  node-beacons-data:
  node-north-camera-data:
  node-east-camera-data:
