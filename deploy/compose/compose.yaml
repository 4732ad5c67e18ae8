# A scheduler, two workers and an S3-compatible store on one machine. See docs/deployment.md.
name: xdineof

x-xdineof: &xdineof
  image: xdineof
  pull_policy: never
  init: true
  environment:
    AWS_ACCESS_KEY_ID: &key ${STORE_KEY:?choose a user name for the store}
    AWS_SECRET_ACCESS_KEY: &secret ${STORE_SECRET:?choose a password for the store}
    AWS_DEFAULT_REGION: us-east-1
    AWS_EC2_METADATA_DISABLED: "true"
    AWS_ENDPOINT_URL: http://store:7070

services:
  store:
    image: versity/versitygw:v1.8.0
    command: [--port, ":7070", posix, /data]
    environment:
      ROOT_ACCESS_KEY: *key
      ROOT_SECRET_KEY: *secret
    ports: ["127.0.0.1:7070:7070"]
    volumes: ["buckets:/data"]
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, "7070"]
      interval: 2s
      retries: 30
    restart: unless-stopped

  # Whoever reaches a scheduler can run code on its workers, so its port is not published.
  scheduler:
    <<: *xdineof
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    restart: unless-stopped

  worker:
    <<: *xdineof
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GB, --no-dashboard]
    depends_on: [scheduler]
    deploy:
      replicas: 2
      resources:
        limits:
          memory: 2G
    restart: unless-stopped

  simulate:
    <<: *xdineof
    profiles: [jobs]
    entrypoint: [python, /scripts/simulate.py]
    command: ["30"]
    volumes: ["./simulate.py:/scripts/simulate.py:ro"]
    depends_on:
      store:
        condition: service_healthy

  job:
    <<: *xdineof
    profiles: [jobs]
    command: [xdineof, run, /recipes/simulated.toml, --scheduler, "tcp://scheduler:8786"]
    volumes: ["../recipes:/recipes:ro"]
    depends_on:
      store:
        condition: service_healthy
      worker:
        condition: service_started

volumes:
  buckets:
