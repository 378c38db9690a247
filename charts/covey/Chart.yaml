apiVersion: v2
name: covey
description: The operator of Covey, a replicated cache with a copy in every pod
type: application
version: 0.1.0
appVersion: 0.1.0
# Native sidecars are on by default from 1.29.
kubeVersion: ">=1.29.0-0"
keywords: [cache, operator, sidecar]
