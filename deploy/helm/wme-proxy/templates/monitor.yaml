{{- $monitor := .Values.serviceMonitor -}}
{{- if $monitor.enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "wme-proxy.metadata" (dict "root" . "labels" $monitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "wme-proxy.selector" . | nindent 6 }}
      app.kubernetes.io/component: admin
  endpoints:
    # It needs no token.
    - port: admin
      path: /metrics
      interval: {{ quote $monitor.interval }}
      {{- with .Values.tls.adminSecretName }}
      {{- $host := printf "%s-admin.%s.svc" (include "wme-proxy.fullname" $) $.Release.Namespace }}
      {{- $default := dict "serverName" $host "ca" (dict "secret" (dict "name" . "key" "ca.crt")) }}
      scheme: https
      tlsConfig: {{- $monitor.tlsConfig | default $default | toYaml | nindent 8 }}
      {{- end }}
      {{- /* The job comes last, as the alerts depend on it. */}}
      {{- $job := dict "action" "replace" "targetLabel" "job" "replacement" (include "wme-proxy.job" .) }}
      relabelings: {{- append $monitor.relabelings $job | toYaml | nindent 8 }}
      {{- with $monitor.metricRelabelings }}
      metricRelabelings: {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
