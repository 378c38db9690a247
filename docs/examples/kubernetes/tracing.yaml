# A Jaeger that keeps traces in memory, and a cache that sends to it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: jaeger
spec:
  selector:
    matchLabels: {app: jaeger}
  template:
    metadata:
      labels: {app: jaeger}
    spec:
      containers:
        - name: jaeger
          image: jaegertracing/jaeger:2.12.0
          ports:
            - {name: otlp, containerPort: 4317}
            - {name: web, containerPort: 16686}
          readinessProbe:
            tcpSocket: {port: otlp}
          resources:
            limits: {memory: 512Mi}
          securityContext:
            runAsUser: 10001
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: v1
kind: Service
metadata:
  name: jaeger
spec:
  selector: {app: jaeger}
  ports:
    - {name: otlp, port: 4317}
    - {name: web, port: 16686}
---
apiVersion: covey.dev/v1alpha1
kind: ReplicatedCache
metadata:
  name: traced
spec:
  telemetry: {otlpEndpoint: "http://jaeger:4317"}
