# The application runs in the core pods, beside the member.
apiVersion: covey.dev/v1alpha1
kind: ReplicatedCache
metadata:
  name: catalogue
spec:
  template:
    spec:
      containers:
        - name: app
          image: curlimages/curl
          command: [sleep, infinity]
          securityContext:
            runAsUser: 1000
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
