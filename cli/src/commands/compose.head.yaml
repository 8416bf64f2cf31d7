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
@BUILD@
    command: @COMMAND@
    # Docker gives new volumes to root, so this step hands the keys to the image's user.
    user: "0"
    cap_add: [CHOWN]
    network_mode: none
    healthcheck:
      disable: true
@VOLUMES@
