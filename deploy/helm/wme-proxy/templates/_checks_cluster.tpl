{{/* The checks that ask the cluster. Without one, as in `helm template`, every lookup is empty. */}}

{{/* It takes root and settings. In a cluster, even the lookup of an empty list is not empty. */}}
{{- define "wme-proxy.checkSecret" -}}
{{- $name := .root.Values.secret.name -}}
{{- $data := dig "data" dict (lookup "v1" "Secret" .root.Release.Namespace $name) -}}
{{- range $setting, $path := .settings -}}
  {{- $isInSecret := and (hasSuffix "_file" $setting) (eq (dir $path) "/run/secrets/wme-proxy") -}}
  {{- if and $isInSecret (not (get $data (base $path))) (lookup "v1" "Secret" $.root.Release.Namespace "") -}}
    {{- fail (printf "there is no Secret %s with the key %s, which %s needs; make it first, or set secret.verify=false if something else will" $name (base $path) $setting) -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/* Helm deletes what a release has made once it is no longer rendered. */}}
{{- define "wme-proxy.checkClaims" -}}
{{- $claim := include "wme-proxy.stateClaim" . -}}
{{- if and .Values.persistence.enabled .Values.downloadCache.enabled (eq $claim (include "wme-proxy.downloadClaim" .)) -}}
  {{- fail (printf "the claim %s holds the state, which a full download cache must not crowd out; name another claim in downloadCache.existingClaim" $claim) -}}
{{- end -}}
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
{{- $values := .Values -}}
{{- $namespace := .Release.Namespace -}}
{{- $live := dict -}}
{{- /* By label, as fullnameOverride may have changed. */ -}}
{{- range (lookup "apps/v1" "Deployment" $namespace "").items -}}
  {{- if deepEqual .spec.selector.matchLabels (include "wme-proxy.selector" $ | fromYaml) }}{{ $live = . }}{{ end -}}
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
  {{- $claim = print (include "wme-proxy.fullname" $) "-state" -}}
{{- end -}}
{{- $isKept := and $values.persistence.enabled (eq $claim (include "wme-proxy.stateClaim" $)) -}}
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
