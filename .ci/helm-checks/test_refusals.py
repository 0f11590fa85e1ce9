"""Values that cannot work, and what Helm or else the proxy must say about them."""

import unittest
from collections.abc import Callable

from chart import Failed, Release, in_parallel, load
from kubelet import Pod

MANY = "replicas: 2, redis: {enabled: true}, persistence: {enabled: false}"
SECRET = "hunter2"

# The values, and then words of the cause and of the cure.
BY_HELM = [
    ('image: {repository: ""}', "image.repository is not set", "push it"),
    ('secret: {name: ""}', "secret.name is not set", "make a Secret"),
    ("settings: {account: {username: null}}", "username is not set", "set it"),
    ('secret: {keys: {password: ""}}', "no password", "secret.keys.refreshToken"),
    ("settings: {clients: null}", "no client", "allow_anonymous=true"),
    ('settings: {clients: {first: null}, server: {allow_anonymous: "false"}}', "no client", "key_file"),
    ("identity: {enabled: true}, settings: {issuers: {cluster: {audience: b}}}", "audience is the chart's"),
    ("settings: {server: {drain: 1h}}", "server.drain is the chart's", "values.yaml"),
    ("settings: {state: {dir: /a}}", "state.dir is the chart's"),
    ("replicas: 2", "need Redis", "redis.enabled=true"),
    (MANY + ', secret: {keys: {redisUrl: ""}}', "needs its URL", "secret.keys.redisUrl"),
    ("replicas: 2, redis: {enabled: true}", "cannot share a volume", "carries its state over"),
    (MANY + ", downloadCache: {enabled: true, existingClaim: a}", "cannot share a volume", "existingClaim"),
    ("downloadCache: {enabled: true, existingClaim: wme-proxy-state}", "holds the state", "another claim"),
    ("downloadCache: {enabled: true}, persistence: {existingClaim: wme-proxy-downloads}", "holds the state"),
    (MANY + ', secret: {keys: {adminToken: ""}}', "own admin token", "secret.keys.adminToken"),
    ("prometheusRule: {enabled: true, without: [Down]}", "Down in prometheusRule.without", "WmeProxyDown"),
    ("replica: 2", "replica", "not allowed"),
    ("redis: {enable: true}", "enable", "not allowed"),
    ("networkPolicy: {clients: [{namespace: a}]}", "namespace", "not allowed"),
    (f"settings: {{account: {{password: {SECRET}}}}}", "account.password looks like a secret", "in the Secret"),
    (f"settings: {{account: {{pasword: {SECRET}}}}}", "looks like a secret"),
    (f"settings: {{clients: {{a: {{key: {SECRET}}}}}}}", "clients.a.key looks like a secret", "key_file"),
    (f"settings: {{clients: {{a: {{api_key: {SECRET}}}}}}}", "looks like a secret"),
    (f'settings: {{state: {{uri: "redis://:{SECRET}@a"}}}}', "looks like a secret"),
    (f"settings: {{clients: {{a: {SECRET}}}}}", "looks like a secret"),
    (f"settings: {{admin_token: {SECRET}}}", "looks like a secret"),
    (f"settings: {{clients: {{a: {{key_file: {SECRET}}}}}}}", "looks like a secret"),
    (f"settings: {{clients: {{a: {{key_sha256: {SECRET}}}}}}}", "looks like a secret"),
    (f'settings: {{cache: {{redis_url: "redis://:{SECRET}@a"}}}}', "looks like a secret"),
    (f'settings: {{upstream: {{api_url: "https://a:{SECRET}@b"}}}}', "looks like a secret"),
    (f"extraEnv: [{{name: WME_PASSWORD, value: {SECRET}}}]", "WME_PASSWORD", "the Secret"),
    (f"extraEnv: [{{name: AWS_SECRET_ACCESS_KEY, value: {SECRET}}}]", "a secret into", "secretKeyRef"),
    (f'extraEnv: [{{name: HTTPS_PROXY, value: "https://a:{SECRET}@b"}}]', "a secret into", "secretKeyRef"),
]

BY_THE_PROXY = [
    ("settings: {clients: {a: {}}}", "clients.a needs exactly one of", "key_sha256"),
    ("settings: {clients: {first: {key_sha256: []}}}", "clients.first needs exactly one of", "remove"),
    ("settings: {admins: {a: {subject: b, role: read}}}", "admins.a needs both issuer and subject"),
    ("settings: {clients: {a: {issuer: cluster, subject: b}}}", "clients.a.issuer", "[issuers.NAME]"),
    ("settings: {issuers: {a: {audience: b}}}", "issuers.a", "url"),
    (MANY + ', secret: {keys: {stateKey: ""}}', "state.key"),
    (MANY + ", settings: {cache: {max_size: 0}}", "cache.max_size"),
    ('bucket: {url: "s3://a"}, settings: {downloads: {redirects: pass}}', "downloads.redirects"),
    ("settings: {log: {level: loud}}", "log.level", "debug"),
    ("settings: {log: {level: wme_proxy=loud}}", "log.level"),
    ("settings: {cach: {max_size: 1}}", "unknown setting cach.max_size", "cache.max_size"),
    ("settings: {clients: {first: {budget: {byte: 1}}}}", "unknown setting", "budget.bytes"),
    ("settings: {cache: 1}", "cache"),
    ("settings: {clients: {a.b: {key_sha256: []}}}", "clients.a.b"),
    ("settings: {cache: {metadata_ttl: soon}}", "metadata_ttl", "must be a duration"),
    ("settings: {server: {max_requests: 1.5}}", "max_requests", "whole number"),
    ("settings: {clients: {first: {apis: [articles]}}}", "apis", "on_demand"),
    ("settings: {log: {format: xml}}", "log.format", "json"),
    ("settings: {clients: {first: {subject: [123456789012345678901]}}}", "line"),
]

# Each is close to a case above.
ALLOWED = [
    "settings: {clients: {token: {key_sha256: [" + "a" * 64 + ", " + "B" * 64 + "]}}}",
    "settings: {admins: {a: {issuer: cluster, subject: me@example.com, role: read}}}, identity: {enabled: true}",
    'extraEnv: [{name: PASS, value: a}, {name: HTTPS_PROXY, value: "https://a:$(PASS)@b"}]',
    "settings: {downloads: {}, clients: {first: {budget: {}}}}",
]


def render(values: str) -> Release:
    return Release(load("{" + values + "}"))


def refusal(attempt: Callable[[], object]) -> str:
    try:
        attempt()
    except Failed as error:
        return str(error)
    return "(it was accepted)"


class Refusals(unittest.TestCase):
    def expect(self, cases: list[tuple[str, ...]], messages: list[str]) -> None:
        for (values, *words), message in zip(cases, messages, strict=True):
            with self.subTest(values):
                for word in words:
                    self.assertIn(word, message)
                self.assertNotIn(SECRET, message)

    def test_what_can_work_is_let_through(self) -> None:
        in_parallel(lambda values: Pod(render(values)).check(), ALLOWED)

    def test_helm_names_the_cause_and_no_secret(self) -> None:
        self.expect(BY_HELM, in_parallel(lambda case: refusal(lambda: render(case[0])), BY_HELM))

    def test_the_proxy_gets_the_other_mistakes_and_names_them(self) -> None:
        pods = in_parallel(lambda case: Pod(render(case[0])), BY_THE_PROXY)
        self.expect(BY_THE_PROXY, [refusal(pod.check) for pod in pods])
