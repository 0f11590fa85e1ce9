{{- if .Values.serviceAccount.create -}}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "wme-proxy.metadata" (dict "root" . "name" (include "wme-proxy.serviceAccount" .)) | nindent 2 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
automountServiceAccountToken: false
{{- end }}
