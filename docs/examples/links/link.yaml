apiVersion: covey.dev/v1alpha1
kind: ReplicatedCache
metadata:
  name: users
spec:
  replicas: 2
---
apiVersion: covey.dev/v1alpha1
kind: CacheLink
metadata:
  name: east
spec:
  cache: users
  feed: users
  endpoints: ["users-feeds.east.svc:7073"]
  secretName: east-users
