"""Values that cannot work, and what Helm must say about them."""

import unittest

from chart import Failed, Release, in_parallel, load

MANY = "replicas: 2, redis: {enabled: true}, persistence: {enabled: false}"
SECRET = "hunter2"
PROXY = '{name: HTTPS_PROXY, value: "https://a"}'
FORWARDED = "identity: {enabled: true}, extraEnv: [" + PROXY
ISSUER = 'settings: {issuers: {a: {url: "https://b:8443", audience: c}}}'

# The values, and then words of the cause and of the cure.
CASES = [
    ('image: {repository: ""}', "image.repository is not set", "push it"),
    ('secret: {name: ""}', "secret.name is not set", "make a Secret"),
    ("settings: {account: {username: null}}", "username is not set", "set it"),
    ('secret: {keys: {password: ""}}', "no password", "secret.keys.refreshToken"),
    ("settings: {clients: null}", "no client", "allow_anonymous=true"),
    ('settings: {clients: {first: null}, server: {allow_anonymous: "false"}}', "no client", "key_file"),
    ("settings: {clients: {a: {}}}", "clients.a has no way in", "key_sha256"),
    ("settings: {clients: {first: {key_sha256: []}}}", "both key_file and key_sha256", "remove one"),
    ("settings: {admins: {a: {subject: b}}}", "admins.a needs both issuer and subject"),
    ("settings: {clients: {a: {issuer: cluster, subject: b}}}", "names no issuer", "identity.enabled"),
    ("settings: {issuers: {a: {audience: b}}}", "issuers.a needs both url and audience"),
    ("identity: {enabled: true}, settings: {issuers: {cluster: {audience: b}}}", "also set by identity.enabled"),
    ("replicas: 2", "need Redis", "redis.enabled=true"),
    ("replicas: 2, redis: {enabled: true}", "cannot share the state volume", "carries its state over"),
    (MANY + ", downloadCache: {enabled: true, existingClaim: a}", "cannot share downloadCache", "bucket.url"),
    ("downloadCache: {enabled: true, existingClaim: wme-proxy-state}", "holds the state", "another claim"),
    ("downloadCache: {enabled: true}, persistence: {existingClaim: wme-proxy-downloads}", "holds the state"),
    (MANY + ', secret: {keys: {adminToken: ""}}', "own admin token", "secret.keys.adminToken"),
    (MANY + ', secret: {keys: {stateKey: ""}}', "seals", "secret.keys.stateKey"),
    (MANY + ", settings: {cache: {max_size: 0}}", "max_size=0", "redis.shareCaches=false"),
    ("bucket: {region: a}", "for an S3 bucket", "set bucket.url"),
    ('bucket: {url: "s3://a"}, settings: {downloads: {redirects: pass}}', "redirects=pass", "remove"),
    ('bucket: {url: "file:///a"}', "not on a writable volume", "extraVolumeMounts"),
    ("settings: {downloads: {cache_dir: /a}}", "not on a writable volume", "downloadCache.enabled"),
    ('bucket: {url: "s3://a", endpoint: "http://b:8333"}', "block bucket.endpoint", "extraEgress"),
    ('extraEnv: [{name: HTTPS_PROXY, value: "a:3128"}]', "block HTTPS_PROXY", "extraEgress"),
    ('extraEnv: [{name: OTEL_EXPORTER_OTLP_ENDPOINT, value: "http://$(HOST_IP):4318"}]', "block OTEL_EXPORTER"),
    (ISSUER + ", extraEnv: [" + PROXY + ", {name: NO_PROXY, value: b}]", "block settings.issuers.a.url"),
    ('bucket: {url: "s3://a", region: a}, extraEnv: [{name: AWS_REGION, value: b}]', "set twice", "remove"),
    ("prometheusRule: {enabled: true, without: [Down]}", "Down in prometheusRule.without", "WmeProxyDown"),
    ("resources: {requests: {memory: 2Gi}}", "requests.memory is above its limit of 1536Mi", "limits.memory"),
    ("resources: {requests: {cpu: 1001m}}", "requests.cpu is above its limit of 1", "limits.cpu"),
    ("resources: {limits: {memory: 268435455}}", "requests.memory is above"),
    ("resources: {limits: {memory: 2GB}}", "limits.memory must be a quantity"),
    (ISSUER, "block settings.issuers.a.url", "extraEgress"),
    ('settings: {upstream: {api_url: "http://a"}}', "block settings.upstream.api_url", "extraEgress"),
    ('identity: {enabled: true, public: true, issuerUrl: "https://a:8443"}', "block identity.issuerUrl"),
    ("identity: {enabled: true, public: true}", "the API server's own", "identity.issuerUrl"),
    (FORWARDED + "]", "forward proxy", "NO_PROXY"),
    (FORWARDED + ", {name: no_proxy, value: uster.local}]", "forward proxy", "NO_PROXY"),
    # Slips of the pen.
    ("settings: {log: {level: loud}}", "log.level must be", "debug"),
    ("settings: {log: {level: wme_proxy=loud}}", "log.level must be"),
    ("replica: 2", "replica", "not allowed"),
    ("redis: {enable: true}", "enable", "not allowed"),
    ("networkPolicy: {clients: [{namespace: a}]}", "namespace", "not allowed"),
    ("settings: {cach: {max_size: 1}}", "settings.cach is not a setting", "cache, clients"),
    ("settings: {clients: {first: {budget: {byte: 1}}}}", "budget.byte is not a setting", "bytes"),
    ("settings: {cache: 1}", "settings.cache must be a map", "max_size"),
    ("settings: {cache.max_size: 1}", "has a dot", "nest"),
    ("settings: {clients: {a.b: {key_sha256: []}}}", "rename settings.clients.a.b", "letters"),
    ("settings: {cache: {metadata_ttl: soon}}", "metadata_ttl must be a duration"),
    ("settings: {server: {max_requests: 1.5}}", "max_requests must be a whole number"),
    ("settings: {clients: {first: {apis: [articles]}}}", "apis must be", "on_demand"),
    ("settings: {log: {format: xml}}", "one of auto, text, json"),
    ("settings: {clients: {first: {subject: [123456789012345678901]}}}", "subject must be text", "quotes"),
    ("settings: {server: {drain: 1h}}", "server.drain is the chart's", "shutdown.drainSeconds"),
    # Secrets.
    (f"settings: {{account: {{password: {SECRET}}}}}", "account.password", "in the Secret"),
    (f"settings: {{clients: {{a: {{key: {SECRET}}}}}}}", "a secret into a ConfigMap", "clients.a.key_file"),
    (f"settings: {{clients: {{a: {{key_file: {SECRET}}}}}}}", "must be an absolute path"),
    (f"settings: {{clients: {{a: {{key_sha256: {SECRET}}}}}}}", "hexadecimal"),
    (f"extraEnv: [{{name: WME_PASSWORD, value: {SECRET}}}]", "WME_PASSWORD", "the Secret"),
    (f"extraEnv: [{{name: AWS_SECRET_ACCESS_KEY, value: {SECRET}}}]", "a secret into", "secretKeyRef"),
    (f'extraEnv: [{{name: HTTPS_PROXY, value: "https://a:{SECRET}@b"}}]', "a secret into", "secretKeyRef"),
]

# Each is close to a case above.
ALLOWED = [
    "resources: {requests: {memory: 1.5Gi, cpu: 1000m}}",
    "resources: {requests: {memory: 2e9, cpu: 2}, limits: {memory: 2G, cpu: null}}",
    'identity: {enabled: true, issuerUrl: "https://a:6443"}',
    'settings: {issuers: {a: {url: "https://b:8443", audience: c, jwks_file: /d}}}',
    ISSUER + ", identity: {enabled: true}",
    ISSUER + ", extraEnv: [" + PROXY + "]",
    "extraEnv: [" + PROXY + ', {name: OTEL_EXPORTER_OTLP_ENDPOINT, value: "https://c:4318"}]',
    'extraEnv: [{name: OTEL_EXPORTER_OTLP_METRICS_ENDPOINT, value: "http://c:4318"}]',
    'extraEnv: [{name: OTEL_EXPORTER_OTLP_ENDPOINT, value: "https://$(COLLECTOR)"}]',
    'settings: {upstream: {api_url: "https://[fd00::1]"}}',
    FORWARDED + ', {name: NO_PROXY, value: "a, *.cluster.local:443"}]',
    'settings: {log: {level: "WARNING,hyper,wme_proxy::audit=info"}}',
]


def refusal(case: tuple[str, ...]) -> str:
    try:
        Release(load("{" + case[0] + "}"))
    except Failed as error:
        return str(error)
    return "(it rendered)"


class Refusals(unittest.TestCase):
    def test_what_can_work_is_let_through(self) -> None:
        in_parallel(Release, [load("{" + values + "}") for values in ALLOWED])

    def test_each_names_its_cause_and_no_secret(self) -> None:
        for (values, *words), message in zip(CASES, in_parallel(refusal, CASES), strict=True):
            with self.subTest(values):
                for word in words:
                    self.assertIn(word, message)
                self.assertNotIn(SECRET, message)
