apiVersion: v1
kind: Service
metadata: {{- include "wme-proxy.metadata" (dict "root" .) | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  {{- if include "wme-proxy.alone" . }}
  # No other pod could answer. This one serves lookups while it drains, and says why if it has no token.
  publishNotReadyAddresses: true
  {{- end }}
  selector: {{- include "wme-proxy.selector" . | nindent 4 }}
  ports:
    - name: {{ ternary "http" "https" (empty .Values.tls.serviceSecretName) }}
      port: {{ int .Values.service.port }}
      targetPort: http
---
# What admins and Prometheus use. It includes unready pods: those are the ones that need an admin.
apiVersion: v1
kind: Service
metadata: {{- include "wme-proxy.metadata" (dict "root" . "suffix" "-admin" "labels" (dict "app.kubernetes.io/component" "admin")) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "wme-proxy.selector" . | nindent 4 }}
  ports:
    - { name: admin, port: 9090, targetPort: admin }
