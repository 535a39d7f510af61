# Jaeger v2 for Lyceum: takes OTLP, keeps traces in a temporary folder, and serves its UI and query API.
#
#   jaeger --config jaeger.yaml
#
# It listens on loopback. The variables below move it.

receivers:
  otlp:
    protocols:
      grpc:
        endpoint: ${env:LISTEN_HOST:-127.0.0.1}:${env:OTLP_GRPC_PORT:-4317}
      http:
        endpoint: ${env:LISTEN_HOST:-127.0.0.1}:${env:OTLP_HTTP_PORT:-4318}

processors:
  batch:

exporters:
  jaeger_storage_exporter:
    trace_storage: recent
  nop:

extensions:
  jaeger_storage:
    backends:
      recent:
        # Not `memory`: in Jaeger 2.12 that store finds nothing for the search error=true, and draws each call within a
        # service as a dependency of that service on itself.
        badger:
          ephemeral: true
          ttl:
            spans: 24h
  jaeger_query:
    storage:
      traces: recent
    http:
      endpoint: ${env:LISTEN_HOST:-127.0.0.1}:${env:QUERY_HTTP_PORT:-16686}
    grpc:
      endpoint: ${env:LISTEN_HOST:-127.0.0.1}:${env:QUERY_GRPC_PORT:-16685}

service:
  extensions: [jaeger_storage, jaeger_query]
  pipelines:
    traces:
      receivers: [otlp]
      processors: [batch]
      exporters: [jaeger_storage_exporter]
    # Jaeger stores neither logs nor metrics. Taking and dropping them spares every sender a failed export.
    # To see log records in Jaeger, run your program with LYCEUM_SPAN_EVENTS=true.
    logs:
      receivers: [otlp]
      exporters: [nop]
    metrics:
      receivers: [otlp]
      exporters: [nop]
  telemetry:
    metrics:
      level: none
