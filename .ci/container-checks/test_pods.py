"""The pods of the chart and of the replicas overlay, with the Secret and the values of docs/deployment.md."""

import json
import secrets

from kubelet import Kubelet
from lab import UPSTREAM, UPSTREAM_TOML, Case, ask, examples, logins, run, status_of, until

REPLICAS = [f"wme-proxy-{number}" for number in range(3)]


class Pods(Case):
    def setUp(self) -> None:
        super().setUp()
        self.addCleanup(run, "podman", "pod", "rm", "--all", "--force", "--time=0")
        script = examples("Secrets")[0] + examples("Replicas")[0]
        self.shell("\n".join(line for line in script.splitlines() if not line.startswith("kubectl")))
        self.secret = self.home / "deploy/compose/secrets"
        self.kubelet = Kubelet(self.home / "volumes", self.secret)

    def apply_chart(self, *headings: str, settings: dict[str, object] | None = None) -> None:
        ours = {"account": {"username": "sandbox"}, "upstream": UPSTREAM} | (settings or {})
        values = [examples(heading, "yaml")[0] for heading in ["Kubernetes", *headings]]
        values.append(json.dumps({"image": {"repository": "wme-proxy"}, "settings": ours}))
        flags = []
        for number, text in enumerate(values):
            (self.home / f"{number}.yaml").write_text(text)
            flags.append(f"--values={number}.yaml")
        self.kubelet.apply(run("helm", "template", "wme-proxy", "deploy/helm/wme-proxy", *flags, cwd=self.home))

    @property
    def key(self) -> str:
        return (self.secret / "client_key").read_text().strip()

    def serves(self, pod: str) -> bool:
        return status_of(self.kubelet.address(pod, "http"), key=self.key) == 200

    def status(self, pod: str) -> str:
        return run("podman", "exec", self.kubelet.container(pod), "wme-proxy", "admin", "status")

    def until_healthy(self, pod: str) -> None:
        self.kubelet.until_ready(pod)
        until(f"{pod} has its Redis servers", lambda: self.status(pod).startswith("ready"))

    def redis(self, pod: str, command: str) -> str:
        password = (self.secret / "redis.conf").read_text().split()[1]
        return run("redis-cli", "-u", f"redis://default:{password}@{self.kubelet.address(pod, 'redis')}", stdin=command)

    def test_the_charts_pod_serves_and_takes_up_a_changed_secret(self) -> None:
        self.apply_chart()
        self.kubelet.start("wme-proxy")
        self.kubelet.until_ready("wme-proxy")
        self.assertTrue(self.serves("wme-proxy"))
        (self.secret / "client_key").write_text(secrets.token_hex(32))
        self.apply_chart()
        until("the new key works", lambda: self.serves("wme-proxy"))
        self.assertNotIn("warning", self.status("wme-proxy"))

    def test_wrong_settings_stop_a_new_replica_and_leave_an_old_one_serving(self) -> None:
        old, new, _ = REPLICAS
        self.kubelet.apply((self.home / "deploy/kubernetes/replicas/redis.yaml").read_text())
        self.apply_chart("Replicas")
        self.kubelet.start("redis", "redis-cache", old)
        self.until_healthy(old)

        self.apply_chart("Replicas", settings={"cache": {"metadata_ttl": "soon"}})
        self.kubelet.start(new)
        self.assertEqual(run("podman", "wait", self.kubelet.container(new)), "2\n")
        self.assertIn("cache.metadata_ttl", self.shell(f"podman logs {self.kubelet.container(new)} 2>&1"))
        until("the warning", lambda: "were not applied: cache.metadata_ttl" in self.status(old))
        self.assertTrue(self.serves(old) and self.kubelet.probe(old, "readiness"))

    def test_three_replicas_log_in_once_and_write_no_stream_to_disk(self) -> None:
        settings = self.home / "deploy/kubernetes/base/proxy.toml"
        settings.write_text(settings.read_text().replace("your-username", "sandbox") + UPSTREAM_TOML)
        self.kubelet.apply(run("kubectl", "kustomize", self.home / "deploy/kubernetes/replicas"))
        self.kubelet.start("redis", "redis-cache")
        self.kubelet.start(*REPLICAS)
        for pod in REPLICAS:
            self.until_healthy(pod)
            self.assertTrue(self.serves(pod))
        self.assertEqual(logins(), 1)

        for pod in REPLICAS:
            self.enterContext(ask(self.kubelet.address(pod, "http"), "/v2/articles", self.key))
        until("a stream comes through Redis", lambda: any("and Redis" in self.status(pod) for pod in REPLICAS))
        self.assertIn(":stream:", self.redis("redis-cache", "KEYS *"))
        self.assertNotIn(":stream:", self.redis("redis", "KEYS *"))
        persistence = [self.redis("redis-cache", f"CONFIG GET {name}").split() for name in ["appendonly", "save"]]
        self.assertEqual(persistence, [["appendonly", "no"], ["save"]])
