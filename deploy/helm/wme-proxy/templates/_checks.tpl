{{/* Refuses what the schema cannot explain. It takes root, and settings as "wme-proxy.settings" fills them. */}}
{{- define "wme-proxy.check" -}}
{{- include "wme-proxy.checkRequired" . -}}
{{- include "wme-proxy.checkCallers" . -}}
{{- include "wme-proxy.checkReplicas" . -}}
{{- include "wme-proxy.checkCaches" . -}}
{{- include "wme-proxy.checkEnv" . -}}
{{- include "wme-proxy.checkAddresses" . -}}
{{- include "wme-proxy.checkResources" . -}}
{{- include "wme-proxy.checkClaims" .root -}}
{{- if not .root.Values.persistence.abandonState }}{{ include "wme-proxy.checkState" . }}{{ end -}}
{{- if .root.Values.secret.verify }}{{ include "wme-proxy.checkSecrets" . }}{{ end -}}
{{- end -}}

{{- define "wme-proxy.checkRequired" -}}
{{- $values := .root.Values -}}
{{- if not $values.image.repository -}}
  {{- fail "image.repository is not set, and no image is published; build the Dockerfile, push it to your registry and name it there" -}}
{{- end -}}
{{- if not $values.secret.name -}}
  {{- fail "secret.name is not set; make a Secret with the keys password, admin_token and state_key, and name it there" -}}
{{- end -}}
{{- if not (hasKey .settings "account.username") -}}
  {{- fail "settings.account.username is not set; set it to your Wikimedia Enterprise username" -}}
{{- end -}}
{{- if not (or $values.secret.keys.password $values.secret.keys.refreshToken) -}}
  {{- fail "the account has no password; set secret.keys.password or secret.keys.refreshToken to a key of the Secret" -}}
{{- end -}}
{{- end -}}

{{- define "wme-proxy.checkCallers" -}}
{{- $all := .settings -}}
{{- $hasClients := false -}}
{{- range $kind := list "clients" "admins" "issuers" -}}
  {{- range $name, $section := get $.root.Values.settings $kind | default dict -}}
    {{- $at := printf "%s.%s" $kind $name -}}
    {{- $has := dict -}}
    {{- range list "key_file" "key_sha256" "issuer" "subject" "url" "audience" -}}
      {{- $_ := set $has . (hasKey $all (print $at "." .)) -}}
    {{- end -}}
    {{- $issuer := get $all (print $at ".issuer") -}}
    {{- if kindIs "invalid" $section -}}
    {{- else if eq $kind "issuers" -}}
      {{- if not (and $has.url $has.audience) }}{{ fail (printf "settings.%s needs both url and audience" $at) }}{{ end -}}
    {{- else if ne $has.issuer $has.subject -}}
      {{- fail (printf "settings.%s needs both issuer and subject, or neither" $at) -}}
    {{- else if and $has.key_file $has.key_sha256 -}}
      {{- fail (printf "settings.%s has both key_file and key_sha256; remove one" $at) -}}
    {{- else if not (or $has.key_file $has.key_sha256 $has.subject) -}}
      {{- fail (printf "settings.%s has no way in; give it key_file, key_sha256, or an issuer and a subject" $at) -}}
    {{- else if and $issuer (not (hasKey $all (printf "issuers.%s.url" $issuer))) -}}
      {{- fail (printf "settings.%s.issuer names no issuer; set identity.enabled for `cluster`, or define it in settings.issuers" $at) -}}
    {{- else if eq $kind "clients" -}}
      {{- $hasClients = true -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- if not (or $hasClients (has (get $all "server.allow_anonymous" | toString | lower) (list "true" "yes" "on" "1"))) -}}
  {{- fail "no client is defined, so anyone who can connect could use the account; set settings.clients.NAME.key_file to /run/secrets/wme-proxy/KEY, or else settings.server.allow_anonymous=true" -}}
{{- end -}}
{{- end -}}

{{- define "wme-proxy.checkReplicas" -}}
{{- $values := .root.Values -}}
{{- if and $values.redis.enabled (not (and $values.secret.keys.redisUrl $values.secret.keys.stateKey)) -}}
  {{- fail "Redis needs its URL, and a key that seals what is stored there; set secret.keys.redisUrl and secret.keys.stateKey" -}}
{{- end -}}
{{- if gt (int $values.replicas) 1 -}}
  {{- if not $values.redis.enabled -}}
    {{- fail "several replicas need Redis, or each would log in and count for itself; put its URL in the Secret as redis_url, and set redis.enabled=true" -}}
  {{- else if $values.persistence.enabled -}}
    {{- fail "several replicas cannot share the state volume; set persistence.enabled=false. If a proxy has run on that volume, first upgrade with replicas=1 and redis.enabled=true, which carries its state over" -}}
  {{- else if include "wme-proxy.alone" .root -}}
    {{- fail "several replicas cannot share downloadCache.existingClaim; remove it so that each gets a volume, or share downloads through bucket.url" -}}
  {{- else if not $values.secret.keys.adminToken -}}
    {{- fail "each replica would make up its own admin token; set secret.keys.adminToken" -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{- define "wme-proxy.checkCaches" -}}
{{- $values := .root.Values -}}
{{- $bucket := $values.bucket -}}
{{- $folder := get .settings "downloads.cache_dir" -}}
{{- if and (or $bucket.region $bucket.endpoint $bucket.secretName) (not (hasPrefix "s3://" $bucket.url)) -}}
  {{- fail "bucket.region, bucket.endpoint and bucket.secretName are for an S3 bucket; set bucket.url to s3://BUCKET/PREFIX, or remove them" -}}
{{- end -}}
{{- if and (or $bucket.url $folder) (eq (get .settings "downloads.redirects" | lower) "pass") -}}
  {{- fail "with settings.downloads.redirects=pass no download reaches a cache; remove that, or bucket.url and downloadCache" -}}
{{- end -}}
{{- if and (hasKey .settings "cache.redis_url_file") (regexMatch `^0[^1-9]*$` (get .settings "cache.max_size" | toString)) -}}
  {{- fail "settings.cache.max_size=0 turns off the cache that Redis would share; remove it, or set redis.shareCaches=false" -}}
{{- end -}}
{{- $claim := include "wme-proxy.downloadClaim" .root -}}
{{- if and $values.downloadCache.enabled $values.persistence.enabled (eq $claim (include "wme-proxy.stateClaim" .root)) -}}
  {{- fail (printf "the claim %s holds the state, which a full download cache must not crowd out; name another claim in downloadCache.existingClaim" $claim) -}}
{{- end -}}
{{- $folders := dict -}}
{{- if hasPrefix "file://" $bucket.url }}{{ $_ := set $folders "bucket.url" (trimPrefix "file://" $bucket.url) }}{{ end -}}
{{- if and $folder (not $values.downloadCache.enabled) }}{{ $_ := set $folders "settings.downloads.cache_dir" $folder }}{{ end -}}
{{- range $name, $path := $folders -}}
  {{- $isMounted := false -}}
  {{- range $values.extraVolumeMounts -}}
    {{- if and (not .readOnly) (hasPrefix (print (clean .mountPath) "/") (print $path "/")) }}{{ $isMounted = true }}{{ end -}}
  {{- end -}}
  {{- if not $isMounted -}}
    {{- fail (printf "%s is not on a writable volume; add one to extraVolumes and extraVolumeMounts, or use downloadCache.enabled in its place" $name) -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{- define "wme-proxy.checkEnv" -}}
{{- range .root.Values.extraEnv -}}
  {{- if regexMatch `^WME_(PROXY__.*|PROXY_CONFIG|USERNAME|PASSWORD|REFRESH_TOKEN)$` .name -}}
    {{- fail (printf "%s in extraEnv would pass by the chart's checks, and could not reload; use settings, or the Secret" .name) -}}
  {{- end -}}
{{- end -}}
{{- $seen := dict -}}
{{- range include "wme-proxy.env" .root | fromYamlArray -}}
  {{- if hasKey $seen .name }}{{ fail (printf "%s is set twice; remove it from extraEnv" .name) }}{{ end -}}
  {{- $_ := set $seen .name true -}}
  {{- $value := .value | default "" -}}
  {{- $isAddress := regexMatch `^((?i:https_proxy|all_proxy)|AWS_ENDPOINT_URL|OTEL_EXPORTER_OTLP_.*ENDPOINT)$` .name -}}
  {{- $isSecret := regexMatch `^(AWS_SECRET_ACCESS_KEY|AWS_SESSION_TOKEN|OTEL_EXPORTER_OTLP_.*HEADERS)$` .name -}}
  {{- /* Kubernetes fills in $(NAME) from an earlier variable. */ -}}
  {{- if and $value (not (contains "$(" $value)) -}}
    {{- if or $isSecret (and $isAddress (contains "@" $value)) -}}
      {{- fail (printf "%s would put a secret into the Deployment; put it in a Secret, and name that with valueFrom.secretKeyRef in extraEnv" .name) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/* The API server would refuse these too, but only after Helm has changed the settings. */}}
{{- define "wme-proxy.checkResources" -}}
{{- $resources := include "wme-proxy.resources" .root | fromYaml -}}
{{- $units := dict "" 1 "m" 1e-3 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $amounts := dict "requests" dict "limits" dict -}}
{{- range $kind, $into := $amounts -}}
  {{- range $name, $value := get $resources $kind | default dict -}}
    {{- if not (kindIs "invalid" $value) -}}
      {{- $number := regexFind `^[0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?` (toString $value) -}}
      {{- $unit := get $units (trimPrefix $number (toString $value)) -}}
      {{- if not (and $number $unit) }}{{ fail (printf "resources.%s.%s must be a quantity like 500m, 2 or 2Gi" $kind $name) }}{{ end -}}
      {{- $_ := set $into $name (mulf $number $unit) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- range $name, $request := $amounts.requests -}}
  {{- if and (hasKey $amounts.limits $name) (gt $request (get $amounts.limits $name | float64)) -}}
    {{- fail (printf "resources.requests.%s is above its limit of %v; lower it, or raise resources.limits.%s" $name (get $resources.limits $name) $name) -}}
  {{- end -}}
{{- end -}}
{{- end -}}
