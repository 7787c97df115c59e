# A scheduler, two workers and an S3 store on one machine. See docs/deployment.md.
name: dask-scalable

x-node: &node
  image: dask-scalable
  pull_policy: never
  environment:
    AWS_ACCESS_KEY_ID: ${S3_USER:?Set S3_USER}
    AWS_SECRET_ACCESS_KEY: ${S3_PASSWORD:?Set S3_PASSWORD}
    AWS_ENDPOINT_URL: http://store:8333
    AWS_EC2_METADATA_DISABLED: "true"
    BUCKET: ${BUCKET:-data}
    DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786

services:
  store:
    image: chrislusf/seaweedfs
    command: [server, -s3, -dir=/data]
    environment:
      AWS_ACCESS_KEY_ID: ${S3_USER:?Set S3_USER}
      AWS_SECRET_ACCESS_KEY: ${S3_PASSWORD:?Set S3_PASSWORD}
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["store:/data"]

  # Whoever reaches port 8786 can run code on the cluster, so only the dashboard is published.
  scheduler:
    <<: *node
    # Only this service builds the image, since builds of one tag at once collide.
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [dask, scheduler]
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *node
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 2GB]
    depends_on: [scheduler, store]
    deploy: {replicas: 2}
    restart: on-failure

  job:
    <<: *node
    command: [dask-scalable, run, /jobs/segmentation.toml]
    depends_on: [worker]
    profiles: [job]

volumes:
  store:
