{{- $settings := dict -}}
{{- include "wme-proxy.settings" (dict "root" . "into" $settings) -}}
{{- include "wme-proxy.check" (dict "root" . "settings" $settings) -}}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "wme-proxy.metadata" (dict "root" .) | nindent 2 }}
data:
  proxy.toml: | {{- include "wme-proxy.toml" $settings | trim | nindent 4 }}
