# One image holds the operator and the member. A cache without spec.image runs this one.
image:
  repository: covey
  # The chart's appVersion unless set.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's pods. A cache names its own in spec.imagePullSecrets.
imagePullSecrets: []

# One replica reconciles; all serve the webhook.
replicas: 2

# The namespaces whose caches and pods are served, with Roles in each. Empty means all, with a ClusterRole.
watchNamespaces: []

crds:
  # Install and upgrade the CRDs. They stay after an uninstall, and so do the caches.
  enabled: true

webhook:
  # Inject a member into pods labelled covey.dev/cache.
  enabled: true
  port: 9443
  timeoutSeconds: 10
  certificateLifetime: 90d

# An OTLP receiver for the operator's own spans and metrics, such as http://otel-collector:4317.
otlpEndpoint: ""

monitoring:
  # For the PodMonitors and the PrometheusRule: the labels by which your Prometheus selects them.
  labels: {}
  # Scrape members and the operator. This and the rules need the Prometheus Operator's CRDs.
  podMonitor:
    enabled: false
    interval: 30s
  rules:
    enabled: false
    # Names of alerts to leave out.
    disabled: []
    # Where the manual is published, for each alert's runbook_url.
    docsUrl: docs
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}

resources:
  requests: {cpu: 10m, memory: 64Mi}
  limits: {memory: 256Mi}

env: []
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
