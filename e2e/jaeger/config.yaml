# Jaeger in memory, on the loopback addresses that the test gives it.
receivers:
  otlp:
    protocols:
      grpc: {endpoint: "${env:GRPC_ADDRESS}"}
      http: {endpoint: "${env:HTTP_ADDRESS}"}
exporters:
  jaeger_storage_exporter: {trace_storage: traces}
extensions:
  jaeger_storage:
    backends:
      traces:
        memory: {max_traces: 10000}
  jaeger_query:
    storage: {traces: traces}
    http: {endpoint: "${env:QUERY_ADDRESS}"}
    grpc: {endpoint: "127.0.0.1:0"}
service:
  extensions: [jaeger_storage, jaeger_query]
  pipelines:
    traces: {receivers: [otlp], exporters: [jaeger_storage_exporter]}
  telemetry:
    metrics: {level: none}
