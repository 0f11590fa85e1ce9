# One replica on claims that exist, with a public issuer and a folder for a bucket.
persistence: { existingClaim: old-state }
downloadCache: { enabled: true, existingClaim: old-downloads }
redis: { enabled: true, shareCaches: false }
identity: { enabled: true, public: true, issuerUrl: "https://issuer.example/id/1" }
bucket: { url: "file:///mnt/shared/downloads" }
extraVolumes: [{ name: shared, persistentVolumeClaim: { claimName: shared } }]
extraVolumeMounts: [{ name: shared, mountPath: /mnt/shared }]
networkPolicy: { clients: [], admins: [] }
prometheusRule: { enabled: true }
