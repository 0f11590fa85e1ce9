{{/* Refuses an address that the pods could not reach. It takes root and settings. */}}
{{- define "wme-proxy.checkAddresses" -}}
{{- $root := .root -}}
{{- $identity := $root.Values.identity -}}
{{- $issuer := urlParse $identity.issuerUrl -}}
{{- if and $identity.enabled $identity.public (regexMatch `^kubernetes(\.default(\.svc(\..*)?)?)?$` $issuer.hostname) -}}
  {{- fail "identity.public is set, but identity.issuerUrl is the API server's own; set it to your cluster's public issuer, or remove identity.public" -}}
{{- end -}}
{{- $route := include "wme-proxy.route" (dict "root" $root "url" $identity.issuerUrl) -}}
{{- if and (include "wme-proxy.asksApiServer" $root) (eq $route "forwarded") -}}
  {{- fail (printf "the forward proxy would get the calls to the API server; add NO_PROXY to extraEnv, with %s and the API server's address" $issuer.hostname) -}}
{{- end -}}

{{- /* What the proxy calls, by the name under which the values have it. */ -}}
{{- $urls := dict -}}
{{- range include "wme-proxy.env" $root | fromYamlArray -}}
  {{- if not .value -}}
  {{- else if regexMatch `^(?i:https_proxy|all_proxy)$` .name -}}
    {{- include "wme-proxy.checkPort" (dict "root" $root "url" .value "name" .name) -}}
  {{- else if regexMatch `^(AWS_ENDPOINT_URL|OTEL_EXPORTER_OTLP_(TRACES_)?ENDPOINT)$` .name -}}
    {{- $_ := set $urls (ternary "bucket.endpoint" .name (eq .value $root.Values.bucket.endpoint)) .value -}}
  {{- end -}}
{{- end -}}
{{- range $setting, $url := .settings -}}
  {{- $hasKeys := hasKey $.settings (print (trimSuffix "url" $setting) "jwks_file") -}}
  {{- if and (regexMatch `^(issuers\.[^.]+\.|upstream\.\w+_)url$` $setting) (not $hasKeys) -}}
    {{- $isCluster := and $identity.enabled (eq $setting "issuers.cluster.url") -}}
    {{- $_ := set $urls (ternary "identity.issuerUrl" (print "settings." $setting) $isCluster) $url -}}
  {{- end -}}
{{- end -}}
{{- range $name, $url := $urls -}}
  {{- $call := dict "root" $root "url" $url "name" $name -}}
  {{- if eq (include "wme-proxy.route" $call) "direct" }}{{ include "wme-proxy.checkPort" $call }}{{ end -}}
{{- end -}}
{{- end -}}

{{/*
How the proxy reaches a URL: direct, forwarded or unknown. It takes root and url. What a variable gets from a Secret, a
ConfigMap or another variable is not known here.
*/}}
{{- define "wme-proxy.route" -}}
{{- $host := regexReplaceAll `^https://|(:[0-9]+)?(/.*)?$` (lower .url) "" -}}
{{- $hasProxy := false -}}
{{- $isExempt := false -}}
{{- $mayBeExempt := not (empty .root.Values.extraEnvFrom) -}}
{{- range .root.Values.extraEnv -}}
  {{- if regexMatch `^(?i:https_proxy|all_proxy)$` .name -}}
    {{- if or .value .valueFrom }}{{ $hasProxy = true }}{{ end -}}
  {{- else if eq (lower .name) "no_proxy" -}}
    {{- if .valueFrom }}{{ $mayBeExempt = true }}{{ end -}}
    {{- range regexSplit `[, ]+` (.value | default "" | lower) -1 -}}
      {{- $domain := regexReplaceAll `^\*?\.|:[0-9]+$` . "" -}}
      {{- $isByAddress := and (regexMatch `[/:]` .) (regexMatch `^[0-9.]+$|:` $host) -}}
      {{- if or (eq . "*") (hasSuffix (print "." $domain) (print "." $host)) -}}
        {{- $isExempt = true -}}
      {{- else if or (contains "$(" .) $isByAddress -}}
        {{- $mayBeExempt = true -}}
      {{- end -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- if or $isExempt (not $hasProxy) (not (hasPrefix "https://" .url)) }}direct
{{- else if $mayBeExempt }}unknown
{{- else }}forwarded
{{- end -}}
{{- end -}}

{{/*
It takes root, name and url. A policy sees a pod's port and not its Service's, so any rule in extraEgress may be
the one that is needed.
*/}}
{{- define "wme-proxy.checkPort" -}}
{{- $policy := .root.Values.networkPolicy -}}
{{- $open := list "443" -}}
{{- if include "wme-proxy.asksApiServer" .root -}}
  {{- $open = concat $open (toStrings .root.Values.identity.apiServerPorts) -}}
{{- end -}}
{{- $written := regexFind `:[0-9]+(/|$)` .url | trimAll ":/" -}}
{{- $port := $written | default (ternary "443" "80" (hasPrefix "https://" .url)) -}}
{{- /* Kubernetes fills in $(NAME), which may hold a port. */ -}}
{{- $isUnknown := and (not $written) (contains "$(" .url) -}}
{{- $isLocal := regexMatch `^(https?://)?(localhost|127\.0\.0\.1|\[::1\])([:/]|$)` .url -}}
{{- if and $policy.enabled (not $policy.extraEgress) (not (or $isUnknown $isLocal (has $port $open))) -}}
  {{- fail (printf "the network policy would block %s, which is not on port 443; add a rule for it to networkPolicy.extraEgress, like {ports: [{port: %s}]}" .name $port) -}}
{{- end -}}
{{- end -}}
