# docs/crd.md explains each field, and those left out here: the image, the storage class and your own Secrets.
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
  maxStale: 1m
  tombstoneRetention: 7d
  maxClockSkew: 1m
  persistence: {size: 4Gi, durability: Async, whenDeleted: Retain, whenScaled: Delete}
  edges: {copy: Hot, maxMemory: 64Mi, pinPrefixes: [flags/]}
  replication: {interval: 0s, batchSize: 1000, timeout: 10s, retryDelay: 100ms, compression: true}
  bootstrap: {chunkSize: 1000}
  antiEntropy: {interval: 10s}
  redis: {enabled: true}
  telemetry: {otlpEndpoint: "http://otel-collector:4317", otlpProtocol: Grpc}
  tls: {certificateLifetime: 30d}
  service: {enabled: true, tokenOverlap: 1h}
  feeds:
    - {name: open, prefixes: [open/], repairOnly: false, bandwidth: 10Mi}
  feedService: {type: ClusterIP}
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
