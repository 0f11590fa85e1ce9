{{/* The checks that ask the cluster. */}}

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
  {{- range (.projected).sources -}}
    {{- with .secret }}{{ $needs = append $needs (merge (dict "by" "extraVolumes") .) }}{{ end -}}
  {{- end -}}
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

{{/* Helm deletes what a release has made once it is no longer rendered. It takes the root. */}}
{{- define "wme-proxy.checkClaims" -}}
{{- range $section := list "persistence" "downloadCache" -}}
  {{- $volume := get $.Values $section -}}
  {{- with $name := and $volume.enabled $volume.existingClaim -}}
    {{- $notes := dig "metadata" "annotations" dict (lookup "v1" "PersistentVolumeClaim" $.Release.Namespace $name) -}}
    {{- if and (eq (get $notes "meta.helm.sh/release-name") $.Release.Name) (ne (get $notes "helm.sh/resource-policy") "keep") -}}
      {{- fail (printf "Helm would delete the claim %s, which this release has made; remove %s.existingClaim, or first run `kubectl -n %s annotate pvc %s helm.sh/resource-policy=keep`" $name $section $.Release.Namespace $name) -}}
    {{- end -}}
  {{- end -}}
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
  {{- /* Not from the ConfigMap, as an upgrade that failed may have changed only that. */ -}}
  {{- $hasRedis = eq (dig "metadata" "annotations" "wme-proxy/state" "" $live.spec.template) "redis" -}}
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
      {{- $cure = "first carry it over: upgrade with replicas=1, redis.enabled=true and the volume as it was, and wait for the rollout. If Redis already has it, delete the claim" -}}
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
