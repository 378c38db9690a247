{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.podMonitor.enabled }}
{{- /* A selector cannot say "either label", so core and edge members have a PodMonitor each. */}}
{{- range $role, $label := dict "core" "covey.dev/part-of" "edge" "covey.dev/cache" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "covey.monitoringMetadata" (list $ $role $monitoring.labels) | nindent 2 }}
spec:
  namespaceSelector:
    {{- with $.Values.watchNamespaces }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchExpressions:
      - {key: {{ $label }}, operator: Exists}
      {{- if eq $role "edge" }}
      - {key: covey.dev/part-of, operator: DoesNotExist}
      {{- end }}
  podMetricsEndpoints:
    - port: covey-ops
      interval: {{ $monitoring.podMonitor.interval }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: covey}
        - {action: replace, targetLabel: instance, sourceLabels: [__meta_kubernetes_pod_name]}
        - {action: replace, targetLabel: cache, sourceLabels: [__meta_kubernetes_pod_label_{{ regexReplaceAll "[^a-z]" $label "_" }}]}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "covey.monitoringMetadata" (list $ "operator" $monitoring.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "covey.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: ops
      interval: {{ $monitoring.podMonitor.interval }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: covey-operator}
{{- end }}

{{- if $monitoring.rules.enabled }}
{{- $group := first (.Files.Get "monitoring/alerts.yaml" | fromYaml).groups }}
{{- $rules := list }}
{{- $names := list }}
{{- range $group.rules }}
{{- $names = append $names .alert }}
{{- $_ := set .annotations "runbook_url" (replace "docs/" (printf "%s/" (trimSuffix "/" $monitoring.rules.docsUrl)) .annotations.runbook_url) }}
{{- if not (has .alert $monitoring.rules.disabled) }}
{{- $rules = append $rules . }}
{{- end }}
{{- end }}
{{- range $monitoring.rules.disabled }}
{{- if not (has . $names) }}
{{- fail (printf "monitoring.rules.disabled names %q; the alerts are %s" . (join ", " $names)) }}
{{- end }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "covey.monitoringMetadata" (list $ "alerts" $monitoring.labels) | nindent 2 }}
spec:
  groups:
    {{- list (set $group "rules" $rules) | toYaml | nindent 4 }}
{{- end }}

{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "covey.monitoringMetadata" (list $ "dashboard" $monitoring.dashboard.labels) | nindent 2 }}
data:
  covey.json: |
    {{- .Files.Get "monitoring/dashboard.json" | trim | nindent 4 }}
{{- end }}

{{- /* Takes the root, the end of the name, and more labels. */}}
{{- define "covey.monitoringMetadata" -}}
{{- $root := index . 0 -}}
name: {{ $root.Release.Name }}-{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- merge (include "covey.labels" $root | fromYaml) (index . 2) | toYaml | nindent 2 }}
{{- end }}
