# Three core members. Every field of the spec is optional.
apiVersion: covey.dev/v1alpha1
kind: ReplicatedCache
metadata:
  name: sessions
spec:
  replicas: 3
  maxMemory: 256Mi
