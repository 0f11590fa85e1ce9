{{- $wish := .Values.prometheusRule -}}
{{- if $wish.enabled -}}
{{- /* CI keeps this file equal to deploy/monitoring/alerts.yaml. */ -}}
{{- $groups := (.Files.Get "files/alerts.yaml" | fromYaml).groups -}}
{{- $job := printf `{job="%s"}` (include "wme-proxy.job" .) -}}
{{- $names := list -}}
{{- range $group := $groups -}}
  {{- $rules := list -}}
  {{- range $rule := $group.rules -}}
    {{- $names = append $names $rule.alert -}}
    {{- /* Each release alerts for its own pods. Without its ServiceMonitor, their job is not known. */ -}}
    {{- if $.Values.serviceMonitor.enabled -}}
      {{- $expr := regexReplaceAll `\b(up|wme_proxy_\w+|process_\w+)\b` $rule.expr (print "${1}" $job) -}}
      {{- $_ := set $rule "expr" (replace (print $job "{") (replace "}" "," $job) $expr) -}}
      {{- /* A sum drops this label, and alerts are often routed by it. */ -}}
      {{- $_ = set $rule.labels "namespace" $.Release.Namespace -}}
    {{- end -}}
    {{- $_ := mergeOverwrite $rule.labels $wish.alertLabels -}}
    {{- if not (has $rule.alert $wish.without) }}{{ $rules = append $rules $rule }}{{ end -}}
  {{- end -}}
  {{- $_ := set $group "rules" $rules -}}
{{- end -}}
{{- range $wish.without -}}
  {{- if not (has . $names) }}{{ fail (printf "%s in prometheusRule.without is not an alert; there are: %s" . (join ", " $names)) }}{{ end -}}
{{- end -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "wme-proxy.metadata" (dict "root" . "labels" $wish.labels) | nindent 2 }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}
