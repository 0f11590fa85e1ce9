{{/*
Refuses what the proxy cannot see, or would see too late. It judges the settings itself, when a pod starts or reloads.
This takes root, and settings as "wme-proxy.settings" fills them.
*/}}
{{- define "wme-proxy.check" -}}
{{- include "wme-proxy.checkRequired" . -}}
{{- include "wme-proxy.checkReplicas" .root -}}
{{- include "wme-proxy.checkEnv" .root -}}
{{- include "wme-proxy.checkClaims" .root -}}
{{- if not .root.Values.persistence.abandonState }}{{ include "wme-proxy.checkState" .root }}{{ end -}}
{{- if .root.Values.secret.verify }}{{ include "wme-proxy.checkSecret" . }}{{ end -}}
{{- end -}}

{{- define "wme-proxy.checkRequired" -}}
{{- $values := .root.Values -}}
{{- $_ := required "image.repository is not set, and no image is published; build the Dockerfile, push it to your registry and name it there" $values.image.repository -}}
{{- $_ = required "secret.name is not set; make a Secret with the keys password, admin_token and state_key, and name it there" $values.secret.name -}}
{{- $_ = required "settings.account.username is not set; set it to your Wikimedia Enterprise username" (get .settings "account.username") -}}
{{- $_ = required "the account has no password; set secret.keys.password or secret.keys.refreshToken to a key of the Secret" (or $values.secret.keys.password $values.secret.keys.refreshToken) -}}
{{- /* A running proxy would take up the loss of its last client, and refuse everyone. */ -}}
{{- $hasClients := regexMatch `(^| )clients\.` (keys .settings | join " ") -}}
{{- if not (or $hasClients (has (get .settings "server.allow_anonymous" | toString | lower) (list "true" "yes" "on" "1"))) -}}
  {{- fail "no client is defined, so anyone who can connect could use the account; set settings.clients.NAME.key_file to /run/secrets/wme-proxy/KEY, or else settings.server.allow_anonymous=true" -}}
{{- end -}}
{{- end -}}

{{- define "wme-proxy.checkReplicas" -}}
{{- $values := .Values -}}
{{- if and $values.redis.enabled (not $values.secret.keys.redisUrl) -}}
  {{- fail "Redis needs its URL; set secret.keys.redisUrl" -}}
{{- else if le (int $values.replicas) 1 -}}
{{- else if not $values.redis.enabled -}}
  {{- fail "several replicas need Redis, or each would log in and count for itself; put its URL in the Secret as redis_url, and set redis.enabled=true" -}}
{{- else if include "wme-proxy.alone" . -}}
  {{- fail "several replicas cannot share a volume; set persistence.enabled=false, and remove downloadCache.existingClaim. If a proxy has run on the state volume, first upgrade with replicas=1 and redis.enabled=true, which carries its state over" -}}
{{- else if not $values.secret.keys.adminToken -}}
  {{- fail "each replica would make up its own admin token; set secret.keys.adminToken" -}}
{{- end -}}
{{- end -}}

{{/* It takes a setting's name and value. No message repeats the value. */}}
{{- define "wme-proxy.checkNoSecret" -}}
{{- $text := toJson .value -}}
{{- $isSecret := and (regexMatch `^account\.|(key|token|passw|secret|redis)[^.]*$` .name) (not (regexMatch `^account\.username$|_file$|_sha256$` .name)) -}}
{{- $isNoPath := and (hasSuffix "_file" .name) (not (regexMatch `^" */` $text)) -}}
{{- $isNoHash := and (hasSuffix "key_sha256" .name) (not (regexMatch `^([\[\]", ]|\\n|[[:xdigit:]]{64})*$` $text)) -}}
{{- $hasCredentials := and (not (regexMatch `\.(subject|audience)$` .name)) (regexMatch `://[^/]*@` $text) -}}
{{- $isNoSection := and (regexMatch `^(clients|admins)\.[^.]+$` .name) (ne $text "{}") -}}
{{- if or $isSecret $isNoSection $isNoPath $isNoHash $hasCredentials -}}
  {{- fail (printf "settings.%s looks like a secret, which must not go into a ConfigMap; put it in the Secret, and give secret.keys its name or a setting like key_file its whole path, /run/secrets/wme-proxy/KEY" .name) -}}
{{- end -}}
{{- end -}}

{{- define "wme-proxy.checkEnv" -}}
{{- range include "wme-proxy.env" . | fromYamlArray -}}
  {{- /* Kubernetes fills in $(NAME) from an earlier variable. */ -}}
  {{- $isSecret := regexMatch `^(AWS_SECRET_ACCESS_KEY|AWS_SESSION_TOKEN|OTEL_EXPORTER_OTLP_.*HEADERS)=.|^((?i:https_proxy|all_proxy)|AWS_ENDPOINT_URL|OTEL_EXPORTER_OTLP_.*ENDPOINT)=.*@` (print .name "=" (.value | default "")) -}}
  {{- if and $isSecret (not (contains "$(" .value)) -}}
    {{- fail (printf "%s would put a secret into the Deployment; put it in a Secret, and name that with valueFrom.secretKeyRef in extraEnv" .name) -}}
  {{- end -}}
{{- end -}}
{{- range .Values.extraEnv -}}
  {{- if regexMatch `^WME_(PROXY__.*|PROXY_CONFIG|USERNAME|PASSWORD|REFRESH_TOKEN)$` .name -}}
    {{- fail (printf "%s in extraEnv would pass by the chart's guards, and could not reload; use settings, or the Secret" .name) -}}
  {{- end -}}
{{- end -}}
{{- end -}}
