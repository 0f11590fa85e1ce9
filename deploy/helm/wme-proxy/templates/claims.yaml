{{- if and .Values.persistence.enabled (not .Values.persistence.existingClaim) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{- include "wme-proxy.metadata" (dict "root" . "suffix" "-state") | nindent 2 }}
  # It may hold a suspension, or the only copy of a changed password.
  annotations:
    helm.sh/resource-policy: keep
spec: {{- include "wme-proxy.claimSpec" .Values.persistence | nindent 2 }}
{{- end }}
{{- if and .Values.downloadCache.enabled (not .Values.downloadCache.existingClaim) (include "wme-proxy.alone" .) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{- include "wme-proxy.metadata" (dict "root" . "suffix" "-downloads") | nindent 2 }}
spec: {{- include "wme-proxy.claimSpec" .Values.downloadCache | nindent 2 }}
{{- end }}
