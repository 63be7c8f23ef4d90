# Replicas on PostgreSQL behind nginx, at http://127.0.0.1:8000. See docs/operations.md.
name: tdserve-replicas

x-confined: &confined
  read_only: true
  tmpfs:
    - /tmp
  cap_drop:
    - ALL
  security_opt:
    - no-new-privileges:true
  restart: unless-stopped

services:
  postgres:
    image: postgres:16
    environment:
      POSTGRES_USER: tdserve
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    # Each worker of each replica opens up to 16 connections.
    command: ["postgres", "-c", "max_connections=200"]
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the server that sets up a new volume answers on its socket alone.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=tdserve"]
      interval: 2s
      retries: 30
    restart: unless-stopped

  tdserve:
    <<: *confined
    build: ..
    deploy:
      replicas: 3
    environment:
      TDSERVE_DATABASE: postgresql://tdserve@postgres/tdserve
      # Apart from the URL, so that no character of it needs escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
      TDSERVE_API_KEY: ${TDSERVE_API_KEY:?choose the key that clients will send}
      TDSERVE_READ_KEY: ${TDSERVE_READ_KEY:-}
    depends_on:
      postgres:
        condition: service_healthy
    init: true
    stop_grace_period: 30s

  nginx:
    <<: *confined
    image: nginx:1.30-alpine
    user: nginx
    entrypoint: ["nginx", "-p", "/tmp", "-e", "stderr", "-c", "/etc/nginx/nginx.conf"]
    volumes:
      - ./nginx.conf:/etc/nginx/nginx.conf:ro
    ports:
      - "127.0.0.1:8000:8080"
    depends_on:
      tdserve:
        condition: service_healthy

volumes:
  postgres:
