{{- $name := include "wme-proxy.fullname" . -}}
{{- $selector := include "wme-proxy.selector" . | fromYaml -}}
{{- $alone := include "wme-proxy.alone" . -}}
{{- $scheme := ternary "HTTP" "HTTPS" (empty .Values.tls.adminSecretName) -}}
{{- $certificates := dict "server-tls" .Values.tls.serviceSecretName "admin-tls" .Values.tls.adminSecretName -}}

{{- /* Only what needs a restart may change the pod template. */ -}}
{{- $settings := dict -}}
{{- include "wme-proxy.settings" (dict "root" . "into" $settings) -}}
{{- $annotations := dict -}}
{{- if not .Values.serviceMonitor.enabled -}}
  {{- $annotations = dict "prometheus.io/scrape" "true" "prometheus.io/port" "9090" "prometheus.io/scheme" (lower $scheme) -}}
{{- end -}}
{{- $own := dict "checksum/restart-settings" (include "wme-proxy.restartChecksum" $settings) -}}
{{- /* The next upgrade reads it, to know whether it would leave the state behind. */ -}}
{{- $_ := set $own "wme-proxy/state" (ternary "redis" "folder" .Values.redis.enabled) -}}
{{- $annotations = mergeOverwrite $annotations .Values.podAnnotations $own -}}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "wme-proxy.metadata" (dict "root" .) | nindent 2 }}
spec:
  replicas: {{ int .Values.replicas }}
  strategy:
    {{- if $alone }}
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
    {{- end }}
  selector:
    matchLabels: {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- merge dict $selector .Values.podLabels | toYaml | nindent 8 }}
      annotations: {{- toYaml $annotations | nindent 8 }}
    spec:
      serviceAccountName: {{ include "wme-proxy.serviceAccount" . | quote }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add .Values.shutdown.pauseSeconds .Values.shutdown.drainSeconds 10 }}
      securityContext: {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- range $field, $value := pick .Values "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- if $value }}
      {{- dict $field $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- with .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        {{- range . }}
        {{- $default := ternary dict (dict "labelSelector" (dict "matchLabels" $selector)) (hasKey . "labelSelector") }}
        {{- list (merge $default .) | toYaml | nindent 8 }}
        {{- end }}
      {{- end }}
      containers:
        - name: proxy
          {{- with .Values.image }}
          image: "{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}"
          imagePullPolicy: {{ .pullPolicy }}
          {{- end }}
          {{- with include "wme-proxy.env" . | fromYamlArray }}
          env: {{- toYaml . | nindent 12 }}
          {{- end }}
          {{- if or .Values.bucket.secretName .Values.extraEnvFrom }}
          envFrom:
            {{- with .Values.bucket.secretName }}
            - secretRef: { name: {{ quote . }} }
            {{- end }}
            {{- with .Values.extraEnvFrom }}{{ toYaml . | nindent 12 }}{{ end }}
          {{- end }}
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9090 }
          {{- /* /healthz never depends on upstream or Redis: a restart cures neither. */}}
          {{- range $probe, $path := dict "startup" "/healthz" "liveness" "/healthz" "readiness" "/readyz" }}
          {{ $probe }}Probe:
            httpGet: { path: {{ $path }}, port: admin, scheme: {{ $scheme }} }
            {{- with get $.Values.probes $probe }}{{ toYaml . | nindent 12 }}{{ end }}
          {{- end }}
          {{- with int .Values.shutdown.pauseSeconds }}
          lifecycle:
            preStop:
              sleep:
                seconds: {{ . }}
          {{- end }}
          resources: {{- include "wme-proxy.resources" . | nindent 12 }}
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          {{- /* No subPath: the kubelet would not update such a file. */}}
          volumeMounts:
            - { name: settings, mountPath: /etc/wme-proxy, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/wme-proxy, readOnly: true }
            - { name: state, mountPath: /var/lib/wme-proxy }
            {{- if .Values.downloadCache.enabled }}
            - { name: downloads, mountPath: /var/cache/wme-proxy }
            {{- end }}
            {{- if include "wme-proxy.asksApiServer" . }}
            - { name: cluster, mountPath: /run/secrets/cluster, readOnly: true }
            {{- end }}
            {{- range $volume, $secret := $certificates }}
            {{- if $secret }}
            - { name: {{ $volume }}, mountPath: /run/secrets/{{ $volume }}, readOnly: true }
            {{- end }}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}{{ toYaml . | nindent 12 }}{{ end }}
      volumes:
        - name: settings
          configMap:
            name: {{ quote $name }}
        {{- range $volume, $secret := merge (dict "secrets" .Values.secret.name) $certificates }}
        {{- if $secret }}
        - name: {{ $volume }}
          secret:
            secretName: {{ quote $secret }}
            defaultMode: 0440
        {{- end }}
        {{- end }}
        - name: state
          {{- if .Values.persistence.enabled }}
          persistentVolumeClaim:
            claimName: {{ include "wme-proxy.stateClaim" . | quote }}
          {{- else }}
          emptyDir:
            sizeLimit: {{ ternary "1Mi" "1Gi" .Values.redis.enabled }}
          {{- end }}
        {{- if .Values.downloadCache.enabled }}
        - name: downloads
          {{- if $alone }}
          persistentVolumeClaim:
            claimName: {{ include "wme-proxy.downloadClaim" . | quote }}
          {{- else }}
          ephemeral:
            volumeClaimTemplate:
              spec: {{- include "wme-proxy.claimSpec" .Values.downloadCache | nindent 16 }}
          {{- end }}
        {{- end }}
        {{- if include "wme-proxy.asksApiServer" . }}
        {{- /* Every service account may read the issuer's keys, so the proxy needs no role. */}}
        - name: cluster
          projected:
            defaultMode: 0440
            sources:
              - serviceAccountToken: { path: token, expirationSeconds: 3600 }
              - configMap:
                  name: kube-root-ca.crt
                  items:
                    - { key: ca.crt, path: ca.crt }
        {{- end }}
        {{- with .Values.extraVolumes }}{{ toYaml . | nindent 8 }}{{ end }}
