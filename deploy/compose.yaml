# A scheduler, workers and the job, over TLS on a network of their own. No port is published. See README.md.
x-gridpp: &gridpp
  image: xgridpp:0.1.0
  init: true
  user: ${GRIDPP_USER:?Set it to your user and group ids, such as 1000:1000}
  volumes:
    - ${GRIDPP_JOB:?Set it to the absolute path of the folder with job.toml}:/data
    - ${GRIDPP_CERTIFICATES:?Set it to the absolute path of the certificates}:/certificates:ro

services:
  scheduler:
    <<: *gridpp
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [/opt/gridpp/deploy/plain/scheduler.sh, scheduler]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8787/health')"]
      interval: 5s
      retries: 12

  worker:
    <<: *gridpp
    command: [/opt/gridpp/deploy/plain/worker.sh, "tls://scheduler:8786"]
    restart: on-failure
    mem_limit: 2500m
    deploy:
      replicas: 2
    depends_on:
      scheduler:
        condition: service_healthy

  job:
    <<: *gridpp
    command: [/opt/gridpp/deploy/plain/run.sh, job.toml]
    environment:
      DASK_SCHEDULER_ADDRESS: tls://scheduler:8786
    depends_on:
      scheduler:
        condition: service_healthy
      worker:
        condition: service_started
