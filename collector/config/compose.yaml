# NATS, an OpenTelemetry Collector and Jaeger for development, on Lyceum's default addresses and on loopback only.
#
#   docker compose up
#
# Jaeger's UI is then at http://localhost:16686.

name: lyceum

services:
  nats:
    image: nats:2.14.0
    command: [--jetstream, --store_dir, /data]
    ports: ["127.0.0.1:4222:4222"]
    volumes: ["nats:/data"]

  collector:
    image: otel/opentelemetry-collector:0.139.0
    command: [--config, /etc/lyceum/otel-collector.yaml]
    environment:
      LISTEN_HOST: 0.0.0.0
      JAEGER_ENDPOINT: jaeger:4317
    ports: ["127.0.0.1:4317:4317", "127.0.0.1:4318:4318"]
    volumes: ["./otel-collector.yaml:/etc/lyceum/otel-collector.yaml:ro"]
    depends_on: [jaeger]

  jaeger:
    image: jaegertracing/jaeger:2.12.0
    command: [--config, /etc/lyceum/jaeger.yaml]
    environment:
      LISTEN_HOST: 0.0.0.0
    ports: ["127.0.0.1:16686:16686"]
    volumes: ["./jaeger.yaml:/etc/lyceum/jaeger.yaml:ro"]

volumes:
  nats:
