# One server on SQLite, at http://127.0.0.1:8000. For replicas, see deploy/docker-compose.yml.
name: tdserve

services:
  tdserve:
    build: .
    ports:
      - "127.0.0.1:8000:8000"
    environment:
      # Safe only while the port is published on loopback. A key, once set, is always required.
      TDSERVE_ALLOW_ANONYMOUS: "true"
      TDSERVE_API_KEY: ${TDSERVE_API_KEY:-}
      TDSERVE_READ_KEY: ${TDSERVE_READ_KEY:-}
    volumes:
      - data:/data
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    init: true
    restart: unless-stopped
    # Longer than TDSERVE_SHUTDOWN_TIMEOUT_SECONDS, to leave time for the last checkpoints.
    stop_grace_period: 30s

volumes:
  data:
