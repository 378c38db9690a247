{{- $global := include "covey.globalName" . -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "covey.metadata" . | nindent 2 }}
{{- include "covey.grant" (dict "root" . "name" (include "covey.name" .) "rules" "covey.ownRules" "namespace" .Release.Namespace) }}
{{- range .Values.watchNamespaces }}
{{- include "covey.grant" (dict "root" $ "name" $global "rules" "covey.cacheRules" "namespace" .) }}
{{- else }}
{{- include "covey.grant" (dict "root" . "name" $global "rules" "covey.cacheRules") }}
{{- end }}
{{- if .Values.webhook.enabled }}
{{- include "covey.grant" (dict "root" . "name" (printf "%s.webhook" $global) "rules" "covey.webhookRules") }}
{{- end }}
