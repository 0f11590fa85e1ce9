{{/* Fills .into with the proxy's settings by their full names: those of .root.Values.settings, and the chart's own. */}}
{{- define "wme-proxy.settings" -}}
{{- $values := .root.Values -}}
{{- $all := .into -}}
{{- include "wme-proxy.flatten" (dict "map" $values.settings "prefix" "" "into" $all) -}}

{{- $own := dict "server.drain" (printf "%ds" (int $values.shutdown.drainSeconds)) -}}
{{- $keys := $values.secret.keys -}}
{{- $files := dict "account.password" $keys.password "account.refresh_token" $keys.refreshToken "admin.token" $keys.adminToken "state.key" $keys.stateKey -}}
{{- if $values.redis.enabled -}}
  {{- $_ := set $files "state.redis_url" $keys.redisUrl -}}
  {{- if $values.redis.shareCaches }}{{ $_ := set $files "cache.redis_url" ($keys.cacheRedisUrl | default $keys.redisUrl) }}{{ end -}}
{{- end -}}
{{- range $name, $key := $files -}}
  {{- if $key }}{{ $_ := set $own (print $name "_file") (print "/run/secrets/wme-proxy/" $key) }}{{ end -}}
{{- end -}}
{{- range $section, $secret := dict "server" $values.tls.serviceSecretName "admin" $values.tls.adminSecretName -}}
  {{- if $secret -}}
    {{- $_ := set $own (print $section ".tls.cert_file") (printf "/run/secrets/%s-tls/tls.crt" $section) -}}
    {{- $_ = set $own (print $section ".tls.key_file") (printf "/run/secrets/%s-tls/tls.key" $section) -}}
  {{- end -}}
{{- end -}}
{{- with $values.bucket.url }}{{ $_ := set $own "downloads.cache_url" . }}{{ end -}}
{{- if $values.downloadCache.enabled }}{{ $_ := set $own "downloads.cache_dir" "/var/cache/wme-proxy" }}{{ end -}}
{{- if $values.identity.enabled -}}
  {{- $_ := set $own "issuers.cluster.url" $values.identity.issuerUrl -}}
  {{- $_ = set $own "issuers.cluster.audience" $values.identity.audience -}}
{{- end -}}
{{- if include "wme-proxy.asksApiServer" .root -}}
  {{- $_ := set $own "issuers.cluster.ca_file" "/run/secrets/cluster/ca.crt" -}}
  {{- $_ = set $own "issuers.cluster.token_file" "/run/secrets/cluster/token" -}}
{{- end -}}

{{- range $name, $value := $all -}}
  {{- /* The probes, the Services and the guards of the state count on the chart's values for these. */ -}}
  {{- if or (hasKey $own $name) (regexMatch `^(server|admin)\.(listen|tls\..*)$|^state\.(dir|redis_url_file)$` $name) -}}
    {{- fail (printf "settings.%s is the chart's to set; remove it, and see secret.keys, redis, persistence, shutdown, tls, ipv6, identity, bucket or downloadCache in values.yaml" $name) -}}
  {{- end -}}
  {{- include "wme-proxy.checkNoSecret" (dict "name" $name "value" $value) -}}
{{- end -}}
{{- range $name, $value := $own }}{{ $_ := set $all $name $value }}{{ end -}}
{{- end -}}

{{/* Puts each value below .map into .into. Null and "" count as unset. A named section is kept even if it is empty. */}}
{{- define "wme-proxy.flatten" -}}
{{- range $key, $value := .map -}}
  {{- $isNamed := has $.prefix (list "clients." "admins." "issuers.") -}}
  {{- if and (kindIs "map" $value) (or $value (not $isNamed)) -}}
    {{- include "wme-proxy.flatten" (dict "map" $value "prefix" (print $.prefix $key ".") "into" $.into) -}}
  {{- else if not (has (toJson $value) (list "null" `""`)) -}}
    {{- $_ := set $.into (print $.prefix $key) $value -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/* The checksum of the settings that a running proxy cannot take up. It takes the settings by their full names. */}}
{{- define "wme-proxy.restartChecksum" -}}
{{- $reloading := list
  `(clients|admins|issuers|server\.tls|admin\.tls)\..*` `(account|admin|state|cache)\.\w+_file`
  `server\.(allow_anonymous|max_body|idle_timeout|drain)` `upstream\.(drop_headers|rate|max_wait)` `log\.(level|access)`
-}}
{{- $restart := dict -}}
{{- range $name, $value := . -}}
  {{- if hasSuffix ".redis_url_file" $name -}}
    {{- /* Its URL reloads, but not whether there is one. */ -}}
    {{- $_ := set $restart $name true -}}
  {{- else if not (regexMatch (printf "^(%s)$" (join "|" $reloading)) $name) -}}
    {{- $_ := set $restart $name $value -}}
  {{- end -}}
{{- end -}}
{{- toJson $restart | sha256sum -}}
{{- end -}}

{{/*
Settings by their full names, as TOML. JSON spells these values as TOML does, and writes a million in full,
where toToml would make a float of it.
*/}}
{{- define "wme-proxy.toml" -}}
{{- $sections := dict -}}
{{- range $name, $value := . -}}
  {{- $parts := splitList "." $name -}}
  {{- $section := initial $parts | join "." -}}
  {{- $_ := set $sections $section (printf "%s%s = %s\n" (get $sections $section) (last $parts) (toJson $value)) -}}
{{- end -}}
{{- range $section, $lines := $sections }}{{ with $section }}{{ printf "[%s]\n" . }}{{ end }}{{ printf "%s\n" $lines }}{{ end -}}
{{- end -}}
