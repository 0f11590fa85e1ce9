{{- $policy := .Values.networkPolicy -}}
{{- if $policy.enabled -}}
{{- /* A rule with no peers would admit everyone. */ -}}
{{- $ingress := list -}}
{{- with $policy.clients }}{{ $ingress = append $ingress (dict "from" . "ports" (list (dict "port" 8080))) }}{{ end -}}
{{- with $policy.admins }}{{ $ingress = append $ingress (dict "from" . "ports" (list (dict "port" 9090))) }}{{ end -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "wme-proxy.metadata" (dict "root" .) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "wme-proxy.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  {{- with $ingress }}
  ingress: {{- toYaml . | nindent 4 }}
  {{- end }}
  egress:
    # DNS and HTTPS. Upstream and its object storage have no fixed addresses.
    - ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
        - { port: 443, protocol: TCP }
    {{- if .Values.redis.enabled }}
    # Redis.
    - ports:
        {{- range .Values.redis.ports }}
        - port: {{ int . }}
        {{- end }}
      {{- with .Values.redis.peers }}
      to: {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
    {{- if include "wme-proxy.asksApiServer" . }}
    # The API server.
    - ports:
        {{- range .Values.identity.apiServerPorts }}
        - port: {{ int . }}
        {{- end }}
    {{- end }}
    {{- if and (hasPrefix "s3://" .Values.bucket.url) (not .Values.bucket.secretName) }}
    # The EKS Pod Identity agent.
    - to:
        - ipBlock: { cidr: 169.254.170.23/32 }
      ports:
        - port: 80
    {{- end }}
    {{- with $policy.extraEgress }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
