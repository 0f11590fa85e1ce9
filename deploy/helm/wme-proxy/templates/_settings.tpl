{{/*
Fills .into with the proxy's settings by their full names: those of .root.Values.settings, checked, and those
that the other values stand for. Fills .restart with what a running proxy cannot take up.
*/}}
{{- define "wme-proxy.settings" -}}
{{- $values := .root.Values -}}
{{- $all := .into -}}
{{- $table := .root.Files.Get "files/settings.yaml" | fromYaml -}}
{{- range $name, $row := deepCopy $table -}}
  {{- if eq (last $row) "secret" }}{{ $_ := set $table (print $name "_file") (list (first $row) "path") }}{{ end -}}
{{- end -}}
{{- include "wme-proxy.flatten" (dict "map" $values.settings "prefix" "" "table" $table "into" $all) -}}

{{- $keys := $values.secret.keys -}}
{{- $files := dict "account.password" $keys.password "account.refresh_token" $keys.refreshToken "admin.token" $keys.adminToken "state.key" $keys.stateKey -}}
{{- if $values.redis.enabled -}}
  {{- $_ := set $files "state.redis_url" $keys.redisUrl -}}
  {{- if $values.redis.shareCaches }}{{ $_ := set $files "cache.redis_url" ($keys.cacheRedisUrl | default $keys.redisUrl) }}{{ end -}}
{{- end -}}
{{- range $name, $key := $files -}}
  {{- if $key }}{{ $_ := set $all (print $name "_file") (print "/run/secrets/wme-proxy/" $key) }}{{ end -}}
{{- end -}}

{{- $made := dict "server.drain" (printf "%ds" (int $values.shutdown.drainSeconds)) -}}
{{- range $section, $secret := dict "server" $values.tls.serviceSecretName "admin" $values.tls.adminSecretName -}}
  {{- if $secret -}}
    {{- $_ := set $made (print $section ".tls.cert_file") (printf "/run/secrets/%s-tls/tls.crt" $section) -}}
    {{- $_ = set $made (print $section ".tls.key_file") (printf "/run/secrets/%s-tls/tls.key" $section) -}}
  {{- end -}}
{{- end -}}
{{- with $values.bucket.url }}{{ $_ := set $made "downloads.cache_url" . }}{{ end -}}
{{- if $values.downloadCache.enabled }}{{ $_ := set $made "downloads.cache_dir" "/var/cache/wme-proxy" }}{{ end -}}
{{- if $values.identity.enabled -}}
  {{- $_ := set $made "issuers.cluster.url" $values.identity.issuerUrl -}}
  {{- $_ = set $made "issuers.cluster.audience" $values.identity.audience -}}
{{- end -}}
{{- if include "wme-proxy.asksApiServer" .root -}}
  {{- $_ := set $made "issuers.cluster.ca_file" "/run/secrets/cluster/ca.crt" -}}
  {{- $_ = set $made "issuers.cluster.token_file" "/run/secrets/cluster/token" -}}
{{- end -}}
{{- range $name, $value := $made -}}
  {{- if hasKey $all $name -}}
    {{- fail (printf "settings.%s is also set by %s.enabled; remove one" $name (ternary "identity" "downloadCache" (hasPrefix "issuers." $name))) -}}
  {{- end -}}
  {{- $_ := set $all $name $value -}}
{{- end -}}

{{- $restart := .restart -}}
{{- range $name, $value := $all -}}
  {{- if eq (first (get $table (include "wme-proxy.genericName" $name))) "restart" -}}
    {{- $_ := set $restart $name $value -}}
  {{- else if hasSuffix ".redis_url_file" $name -}}
    {{- /* Its URL reloads, but not whether there is one. */ -}}
    {{- $_ := set $restart $name true -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{- define "wme-proxy.genericName" -}}
{{- regexReplaceAll `^(clients|admins|issuers)\.[^.]+` . "${1}.NAME" -}}
{{- end -}}

{{/* Checks each value below .map, and puts it into .into. Null and "" count as unset. */}}
{{- define "wme-proxy.flatten" -}}
{{- range $key, $value := .map -}}
  {{- $name := print $.prefix $key -}}
  {{- if not (kindIs "invalid" $value) -}}
    {{- if has $.prefix (list "clients." "admins." "issuers.") -}}
      {{- if or (not (regexMatch `^[A-Za-z0-9_-]{1,64}$` $key)) (has $key (list "anonymous" "-")) -}}
        {{- fail (printf "rename settings.%s: a name is 1 to 64 letters, digits, - or _, and not `anonymous`" $name) -}}
      {{- end -}}
    {{- else if contains "." $key -}}
      {{- fail (printf "the key %q in settings has a dot; nest its parts, one below the other" $key) -}}
    {{- end -}}
    {{- $row := get $.table (include "wme-proxy.genericName" $name) -}}
    {{- if $row -}}
      {{- if ne (toJson $value) `""` -}}
        {{- include "wme-proxy.checkSetting" (dict "name" $name "value" $value "kind" (last $row)) -}}
        {{- $_ := set $.into $name $value -}}
      {{- end -}}
    {{- else -}}
      {{- $below := include "wme-proxy.keysBelow" (dict "table" $.table "prefix" (print $name ".")) -}}
      {{- if not $below -}}
        {{- fail (printf "settings.%s is not a setting; beside it there may be: %s" $name (include "wme-proxy.keysBelow" $)) -}}
      {{- else if not (kindIs "map" $value) -}}
        {{- fail (printf "settings.%s must be a map; its keys may be: %s" $name $below) -}}
      {{- end -}}
      {{- include "wme-proxy.flatten" (dict "map" $value "prefix" (print $name ".") "table" $.table "into" $.into) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/* The keys that .table has right below .prefix. */}}
{{- define "wme-proxy.keysBelow" -}}
{{- $prefix := include "wme-proxy.genericName" .prefix -}}
{{- $keys := list -}}
{{- range $name, $_ := .table -}}
  {{- if hasPrefix $prefix $name }}{{ $keys = append $keys (trimPrefix $prefix $name | splitList "." | first) }}{{ end -}}
{{- end -}}
{{- uniq $keys | join ", " -}}
{{- end -}}

{{/* The patterns catch slips, and the proxy has the last word. No message repeats a value, which may be a secret. */}}
{{- define "wme-proxy.checkSetting" -}}
{{- $name := .name -}}
{{- $owners := dict
  "account.password" "put it in the Secret, under the key that secret.keys.password names"
  "account.refresh_token" "put it in the Secret, under the key that secret.keys.refreshToken names"
  "admin.token" "put it in the Secret, under the key that secret.keys.adminToken names"
  "state.key" "put it in the Secret, under the key that secret.keys.stateKey names"
  "state.redis_url" "set redis.enabled, and put it in the Secret, under the key that secret.keys.redisUrl names"
  "cache.redis_url" "set redis.enabled, and put it in the Secret, under the key that secret.keys.cacheRedisUrl names"
  "server.listen" "use service.port and ipv6"
  "admin.listen" "the admin port is 9090; for [::], use ipv6"
  "server.drain" "use shutdown.drainSeconds, which also sets the pod's grace period"
  "server.tls.cert" "use tls.serviceSecretName"
  "server.tls.key" "use tls.serviceSecretName"
  "admin.tls.cert" "use tls.adminSecretName"
  "admin.tls.key" "use tls.adminSecretName"
  "state.dir" "use persistence"
  "downloads.cache_url" "use bucket.url"
-}}
{{- with get $owners (trimSuffix "_file" $name) }}{{ fail (printf "settings.%s is the chart's to set; %s" $name .) }}{{ end -}}
{{- if eq .kind "secret" -}}
  {{- fail (printf "settings.%s would put a secret into a ConfigMap; put it in the Secret and set %s_file to /run/secrets/wme-proxy/KEY" $name $name) -}}
{{- end -}}
{{- $level := `(off|error|warn|warning|info|debug|trace|[0-5])` -}}
{{- $directive := printf `([^=,]+=%s|[^=,]*)` $level -}}
{{- $kinds := dict
  "filter" (list (printf `(%s,)*(([^=,]+=)?%s|wme_proxy[^=,]*)(,%s)*` $directive $level $directive) "error, warn, info, debug, trace or off, or a filter like wme_proxy::token=debug")
  "text" (list `.+` "text")
  "list" (list `.+` "text, or a list of texts")
  "hashes" (list `[0-9a-f]{64}( *, *[0-9a-f]{64})*` "64 hexadecimal digits, as `wme-proxy key` prints them, or a list of those")
  "apis" (list `all|((metadata|on[_-]demand|snapshots|batches|realtime|other)[, ]*)+` "a list of any of metadata, on_demand, snapshots, batches, realtime and other")
  "path" (list `/.+` "an absolute path in the pod, like /run/secrets/wme-proxy/KEY")
  "url" (list `https?://[^@]+` "a URL like https://host, with no credentials")
  "flag" (list `true|false|yes|no|on|off|1|0` "true or false")
  "count" (list `[0-9_]+` "a whole number like 50000")
  "rate" (list `[0-9.]*[1-9][0-9.]* *(/s)?` "requests a second, like 10 or 0.5; leave it out for no limit")
  "size" (list `[0-9.]+ *([kmgtp]i?)?b?` "a size like 256MB or 1GiB")
  "duration" (list `[0-9.]+|([0-9.]+ *[a-zµ]+ *)+` "a duration like 90s, 5 min or 1h")
-}}
{{- $kind := get $kinds .kind | default (list .kind (print "one of " (replace "|" ", " .kind))) -}}
{{- $isList := and (kindIs "slice" .value) (has .kind (list "list" "hashes" "apis")) -}}
{{- range ternary .value (list .value) $isList -}}
  {{- /* YAML reads 007 as 7 and `off` as false, and rounds a long number. */ -}}
  {{- if and (has $.kind (list "text" "list" "hashes" "filter")) (not (kindIs "string" .)) -}}
    {{- fail (printf "settings.%s must be %s; put it in quotes, or use --set-string" $name (last $kind)) -}}
  {{- end -}}
  {{- if not (regexMatch (printf "^(?i:%s)$" (first $kind)) (ternary (toString .) (toJson .) (kindIs "string" .) | trim)) -}}
    {{- fail (printf "settings.%s must be %s" $name (last $kind)) -}}
  {{- end -}}
{{- end -}}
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
{{- range $section, $lines := $sections }}{{ printf "[%s]\n%s\n" $section $lines }}{{ end -}}
{{- end -}}
