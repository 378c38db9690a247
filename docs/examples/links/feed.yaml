apiVersion: covey.dev/v1alpha1
kind: ReplicatedCache
metadata:
  name: users
spec:
  feeds:
    - name: users
      prefixes: [user/]
