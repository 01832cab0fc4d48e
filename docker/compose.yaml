# The whole pipeline: docker compose -f docker/compose.yaml up --build
# Two replicas serve darcy, a job fits it, and the surrogate is then served on localhost:4242.
x-umfast: &umfast
  image: umfast
  pull_policy: never
  volumes: [surrogates:/data]

services:
  model-1:
    <<: *umfast
    build: {context: .., dockerfile: docker/Dockerfile}
    command: [darcy]
  model-2:
    <<: *umfast
    command: [darcy]
  fit:
    <<: *umfast
    command: [fit, "http://model-1:4242", "http://model-2:4242", --config, '{"terms": 8}', -n, "1024", -o, darcy.npz]
    healthcheck: {disable: true}
    depends_on:
      model-1: {condition: service_healthy}
      model-2: {condition: service_healthy}
  surrogate:
    <<: *umfast
    command: [darcy.npz]
    ports: ["127.0.0.1:4242:4242"]
    depends_on:
      fit: {condition: service_completed_successfully}

volumes:
  surrogates:
