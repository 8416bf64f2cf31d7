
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
