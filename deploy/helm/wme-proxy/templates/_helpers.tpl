{{/* It leaves room for "-admin" in a Service's name. */}}
{{- define "wme-proxy.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-wme-proxy" .Release.Name) (contains "wme-proxy" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 57 | trimSuffix "-" -}}
{{- end -}}

{{- define "wme-proxy.selector" -}}
app.kubernetes.io/name: wme-proxy
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* An object's name, namespace and labels. It takes root, and perhaps suffix and labels. */}}
{{- define "wme-proxy.metadata" -}}
{{- $root := .root -}}
{{- $labels := include "wme-proxy.selector" $root | fromYaml -}}
{{- $_ := set $labels "app.kubernetes.io/managed-by" $root.Release.Service -}}
{{- $_ = set $labels "helm.sh/chart" (printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_") -}}
name: {{ .name | default (print (include "wme-proxy.fullname" $root) (.suffix | default "")) | quote }}
namespace: {{ $root.Release.Namespace | quote }}
labels: {{- merge $labels (.labels | default dict) | toYaml | nindent 2 }}
{{- end -}}

{{- define "wme-proxy.serviceAccount" -}}
{{- .Values.serviceAccount.name | default (ternary (include "wme-proxy.fullname" .) "default" .Values.serviceAccount.create) -}}
{{- end -}}

{{/* The alerts sum by job, so no two releases may have the same. */}}
{{- define "wme-proxy.job" -}}
{{ .Release.Namespace }}/{{ include "wme-proxy.fullname" . }}
{{- end -}}

{{/* Not empty if two pods must never run at once: a volume has one writer, and only Redis makes two act as one. */}}
{{- define "wme-proxy.alone" -}}
{{- $cache := .Values.downloadCache -}}
{{- if or .Values.persistence.enabled (not .Values.redis.enabled) (and $cache.enabled $cache.existingClaim) }}yes{{ end -}}
{{- end -}}

{{/* Not empty if the proxy gets its own token, with which to ask the API server for its keys. */}}
{{- define "wme-proxy.asksApiServer" -}}
{{- if and .Values.identity.enabled (not .Values.identity.public) }}yes{{ end -}}
{{- end -}}

{{/* The variables besides the image's own, as a YAML list. */}}
{{- define "wme-proxy.env" -}}
{{- $env := list -}}
{{- if .Values.ipv6 -}}
  {{- $env = append $env (dict "name" "WME_PROXY__SERVER__LISTEN" "value" "[::]:8080") -}}
  {{- $env = append $env (dict "name" "WME_PROXY__ADMIN__LISTEN" "value" "[::]:9090") -}}
{{- end -}}
{{- with .Values.bucket.region }}{{ $env = append $env (dict "name" "AWS_REGION" "value" .) }}{{ end -}}
{{- with .Values.bucket.endpoint }}{{ $env = append $env (dict "name" "AWS_ENDPOINT_URL" "value" .) }}{{ end -}}
{{- concat $env .Values.extraEnv | default list | toYaml -}}
{{- end -}}

{{- define "wme-proxy.resources" -}}
{{- $memory := ternary "1536Mi" "3Gi" (empty .Values.bucket.url) -}}
{{- merge (deepCopy (.Values.resources | default dict)) (dict "limits" (dict "memory" $memory)) | toYaml -}}
{{- end -}}

{{- define "wme-proxy.stateClaim" -}}
{{- .Values.persistence.existingClaim | default (print (include "wme-proxy.fullname" .) "-state") -}}
{{- end -}}

{{- define "wme-proxy.downloadClaim" -}}
{{- .Values.downloadCache.existingClaim | default (print (include "wme-proxy.fullname" .) "-downloads") -}}
{{- end -}}

{{/* It takes persistence or downloadCache. */}}
{{- define "wme-proxy.claimSpec" -}}
accessModes: [ReadWriteOnce]
{{- with .storageClass }}
storageClassName: {{ quote . }}
{{- end }}
resources:
  requests:
    storage: {{ quote .size }}
{{- end -}}
