{{/* Refuses what the schema cannot explain. It takes root, and settings as "wme-proxy.settings" fills them. */}}
{{- define "wme-proxy.check" -}}
{{- include "wme-proxy.checkRequired" . -}}
{{- include "wme-proxy.checkCallers" . -}}
{{- include "wme-proxy.checkReplicas" . -}}
{{- include "wme-proxy.checkCaches" . -}}
{{- if .root.Values.downloadCache.enabled }}{{ include "wme-proxy.checkDownloadClaim" .root }}{{ end -}}
{{- include "wme-proxy.checkEnv" . -}}
{{- include "wme-proxy.checkAddresses" . -}}
{{- include "wme-proxy.checkResources" . -}}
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

{{- define "wme-proxy.checkDownloadClaim" -}}
{{- with $name := .Values.downloadCache.existingClaim -}}
  {{- if and $.Values.persistence.enabled (eq $name (include "wme-proxy.stateClaim" $)) -}}
    {{- fail (printf "the claim %s holds the state, which a full download cache must not crowd out; name another claim in downloadCache.existingClaim, or remove that" $name) -}}
  {{- end -}}
  {{- /* Helm deletes what a release has made once it is no longer rendered. */ -}}
  {{- $notes := dig "metadata" "annotations" dict (lookup "v1" "PersistentVolumeClaim" $.Release.Namespace $name) -}}
  {{- if and (eq (get $notes "meta.helm.sh/release-name") $.Release.Name) (ne (get $notes "helm.sh/resource-policy") "keep") -}}
    {{- fail (printf "Helm would delete the claim %s, which this release has made; remove downloadCache.existingClaim, or first run `kubectl -n %s annotate pvc %s helm.sh/resource-policy=keep`" $name $.Release.Namespace $name) -}}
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
    {{- if $isAddress -}}
      {{- include "wme-proxy.checkPort" (dict "root" $.root "url" $value "name" (ternary "bucket.endpoint" .name (eq $value $.root.Values.bucket.endpoint))) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/*
It takes root, name and url. A policy sees a pod's port and not its Service's, so any rule in extraEgress may be
the one that is needed.
*/}}
{{- define "wme-proxy.checkPort" -}}
{{- $policy := .root.Values.networkPolicy -}}
{{- $isAllowed := regexMatch `^https://[^:/]+(/|$)|:443(/|$)|^(https?://)?(localhost|127\.0\.0\.1|\[::1\])([:/]|$)` .url -}}
{{- if and $policy.enabled (not $policy.extraEgress) (not $isAllowed) -}}
  {{- fail (printf "the network policy would block %s, which is not on port 443; add a rule for it to networkPolicy.extraEgress, like {ports: [{port: 3128}]}" .name) -}}
{{- end -}}
{{- end -}}

{{- define "wme-proxy.checkAddresses" -}}
{{- $root := .root -}}
{{- $identity := $root.Values.identity -}}
{{- $asksApiServer := include "wme-proxy.asksApiServer" $root -}}
{{- $issuer := urlParse $identity.issuerUrl -}}
{{- if and $identity.enabled $identity.public (regexMatch `^kubernetes(\.default(\.svc(\..*)?)?)?$` $issuer.hostname) -}}
  {{- fail "identity.public is set, but identity.issuerUrl is the API server's own; set it to your cluster's public issuer, or remove identity.public" -}}
{{- end -}}

{{- $isForwarded := false -}}
{{- /* What comes from a Secret or a ConfigMap is not known here. */ -}}
{{- $isExempt := not (empty $root.Values.extraEnvFrom) -}}
{{- range $root.Values.extraEnv -}}
  {{- if regexMatch `^(?i:https_proxy|all_proxy)$` .name -}}
    {{- if or .value .valueFrom }}{{ $isForwarded = true }}{{ end -}}
  {{- else if eq (lower .name) "no_proxy" -}}
    {{- if .valueFrom }}{{ $isExempt = true }}{{ end -}}
    {{- range regexSplit `[, ]+` (.value | default "" | lower) -1 -}}
      {{- $domain := regexReplaceAll `^\*?\.|:[0-9]+$` . "" -}}
      {{- $isByAddress := and (regexMatch `[/:]` .) (regexMatch `^[0-9.]+$|:` $issuer.hostname) -}}
      {{- if or (eq . "*") (contains "$(" .) $isByAddress (hasSuffix (print "." $domain) (print "." $issuer.hostname)) -}}
        {{- $isExempt = true -}}
      {{- end -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- if and $asksApiServer $isForwarded (not $isExempt) -}}
  {{- fail (printf "the forward proxy would get the calls to the API server; add NO_PROXY to extraEnv, with %s and the API server's address" $issuer.hostname) -}}
{{- end -}}

{{- range $setting, $url := .settings -}}
  {{- if regexMatch `^(issuers\.[^.]+\.|upstream\.\w+_)url$` $setting -}}
    {{- $isCluster := and $identity.enabled (eq $setting "issuers.cluster.url") -}}
    {{- $port := regexFind `[0-9]*$` (urlParse $url).host -}}
    {{- $isApiServer := and $isCluster $asksApiServer (has $port (toStrings $identity.apiServerPorts)) -}}
    {{- $hasKeys := hasKey $.settings (print (trimSuffix "url" $setting) "jwks_file") -}}
    {{- if not (or $isApiServer $hasKeys (and $isForwarded (hasPrefix "https:" $url))) -}}
      {{- include "wme-proxy.checkPort" (dict "root" $root "url" $url "name" (ternary "identity.issuerUrl" (print "settings." $setting) $isCluster)) -}}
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

{{- define "wme-proxy.checkSecrets" -}}
{{- $root := .root -}}
{{- $values := $root.Values -}}
{{- $keys := dict -}}
{{- range $setting, $path := .settings -}}
  {{- if and (hasSuffix "_file" $setting) (eq (dir $path) "/run/secrets/wme-proxy") }}{{ $_ := set $keys (base $path) $setting }}{{ end -}}
{{- end -}}
{{- $needs := list (dict "name" $values.secret.name "by" "secret.name" "keys" $keys) -}}
{{- range $field, $name := $values.tls -}}
  {{- $by := print "tls." $field -}}
  {{- $needs = append $needs (dict "name" $name "by" $by "keys" (dict "tls.crt" $by "tls.key" $by)) -}}
{{- end -}}
{{- $needs = append $needs (dict "name" $values.bucket.secretName "by" "bucket.secretName") -}}
{{- range $values.extraEnv -}}
  {{- with (.valueFrom).secretKeyRef }}{{ $needs = append $needs (merge (dict "by" "extraEnv" "keys" (dict (toString .key) "extraEnv")) .) }}{{ end -}}
{{- end -}}
{{- range $values.extraEnvFrom -}}
  {{- with .secretRef }}{{ $needs = append $needs (merge (dict "by" "extraEnvFrom") .) }}{{ end -}}
{{- end -}}
{{- range $values.extraVolumes -}}
  {{- with .secret }}{{ $needs = append $needs (dict "name" .secretName "by" "extraVolumes" "optional" .optional) }}{{ end -}}
{{- end -}}
{{- range $needs -}}
  {{- if and .name (not .optional) }}{{ include "wme-proxy.checkSecret" (set . "namespace" $root.Release.Namespace) }}{{ end -}}
{{- end -}}
{{- end -}}

{{/* Without a cluster, as in `helm template`, every lookup is empty. With one, even an empty list is not. */}}
{{- define "wme-proxy.checkSecret" -}}
{{- $secret := lookup "v1" "Secret" .namespace .name -}}
{{- if $secret -}}
  {{- range $key, $by := .keys -}}
    {{- if not (get ($secret.data | default dict) $key) -}}
      {{- fail (printf "the Secret %s has nothing under the key %s, which %s needs; add it, or correct the name in your values" $.name $key $by) -}}
    {{- end -}}
  {{- end -}}
{{- else if lookup "v1" "Secret" .namespace "" -}}
  {{- fail (printf "there is no Secret %s in the namespace %s, which %s names; make it first, or set secret.verify=false if something else will" .name .namespace .by) -}}
{{- end -}}
{{- end -}}

{{/* Compares where the cluster has the state with where the new pods would look for it. */}}
{{- define "wme-proxy.checkState" -}}
{{- $root := .root -}}
{{- $values := $root.Values -}}
{{- $namespace := $root.Release.Namespace -}}
{{- $live := dict -}}
{{- /* By label, as fullnameOverride may have changed. */ -}}
{{- range (lookup "apps/v1" "Deployment" $namespace "").items -}}
  {{- if deepEqual .spec.selector.matchLabels (include "wme-proxy.selector" $root | fromYaml) }}{{ $live = . }}{{ end -}}
{{- end -}}
{{- $claim := "" -}}
{{- $hasRedis := false -}}
{{- if $live -}}
  {{- range $live.spec.template.spec.volumes -}}
    {{- if and (eq .name "state") .persistentVolumeClaim }}{{ $claim = .persistentVolumeClaim.claimName }}{{ end -}}
  {{- end -}}
  {{- $toml := dig "data" "proxy.toml" "" (lookup "v1" "ConfigMap" $namespace $live.metadata.name) -}}
  {{- $hasRedis = regexMatch `(?m)^\[state\]\n(.+\n)*redis_url_file = ` $toml -}}
{{- else if not $values.persistence.existingClaim -}}
  {{- /* The one that `helm uninstall` has left. */ -}}
  {{- $claim = print (include "wme-proxy.fullname" $root) "-state" -}}
{{- end -}}
{{- $isKept := and $values.persistence.enabled (eq $claim (include "wme-proxy.stateClaim" $root)) -}}
{{- $otherwise := "To go on without it, add --set persistence.abandonState=true" -}}
{{- if and $hasRedis (not $values.redis.enabled) -}}
  {{- fail (printf "this would leave the state behind in Redis, with any suspension or changed password; keep redis.enabled=true. %s" $otherwise) -}}
{{- else if and $claim (not $isKept) -}}
  {{- if not (lookup "v1" "PersistentVolumeClaim" $namespace $claim) -}}
  {{- else if not $hasRedis -}}
    {{- $cure := printf "set persistence.enabled=true and persistence.existingClaim=%s" $claim -}}
    {{- if $values.redis.enabled -}}
      {{- $cure = "first carry it over: upgrade with replicas=1, redis.enabled=true and the volume as it was, and wait for the rollout" -}}
    {{- end -}}
    {{- fail (printf "this would leave the state behind on the claim %s, with any suspension or changed password; %s. %s" $claim $cure $otherwise) -}}
  {{- else -}}
    {{- $status := $live.status | default dict -}}
    {{- $isCurrent := and (eq (int $status.observedGeneration) (int $live.metadata.generation)) (eq (int $status.updatedReplicas) (int $status.replicas)) -}}
    {{- if not (and $isCurrent $status.readyReplicas) -}}
      {{- fail (printf "no ready pod shows that the state on the claim %s has reached Redis; wait for the rollout. A suspended pod stays unready: once its log says `carried the state folder over to Redis`, add --set persistence.abandonState=true" $claim) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end -}}
