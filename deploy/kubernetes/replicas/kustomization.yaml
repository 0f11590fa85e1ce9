# Three replicas that share their state, links, lookups and streams through Redis. The Secret also
# needs `redis_url`, `cache_redis_url` and `redis.conf`: see ../README.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: wme-proxy
resources:
  - ../base
  - redis.yaml
  - network.yaml
patches:
  - path: deployment.yaml
  - patch: |
      $patch: delete
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: wme-proxy-state
