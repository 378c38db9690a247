# docs/crd.md explains each field, and the three left out here: image, imagePullSecrets and your own Secrets.
apiVersion: covey.dev/v1alpha1
kind: ReplicatedCache
metadata:
  name: orders
spec:
  replicas: 5
  maxMemory: 1Gi
  maxValueSize: 1Mi
  whenFull: Reject
  defaultTtl: 1h
  tombstoneRetention: 7d
  maxClockSkew: 1m
  persistence: {size: 4Gi, durability: Async, whenDeleted: Retain, whenScaled: Delete}
  replication: {interval: 0s, batchSize: 1000, timeout: 10s, retryDelay: 100ms, compression: true}
  bootstrap: {chunkSize: 1000}
  antiEntropy: {interval: 10s}
  redis: {enabled: true}
  telemetry: {otlpEndpoint: "http://otel-collector:4317", otlpProtocol: Grpc}
  tls: {certificateLifetime: 30d}
  service: {enabled: true}
  networkPolicy:
    enabled: true
    clients:
      - podSelector:
          matchLabels: {app: reports}
  template:
    metadata:
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7072"}
    spec:
      nodeSelector: {kubernetes.io/os: linux}
      containers:
        - name: covey
          resources:
            requests: {cpu: 500m}
