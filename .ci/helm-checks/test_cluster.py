"""The manual's commands, and the life of a release, against a real API server with no nodes."""

import contextlib
import json
import random
import re
import socket
import subprocess
import time
import unittest
from collections.abc import Iterator
from shutil import copytree

from chart import (
    BASE,
    CHART,
    ENV,
    ROOT,
    VALUES,
    Failed,
    Tree,
    dump,
    examples,
    folder,
    in_parallel,
    load,
    merged,
    run,
    save,
)
from kubelet import certificate

NEEDS_A_NODE = re.compile(r"^docker | exec | rollout ")
MANY = "replicas: 3, redis: {enabled: true}, persistence: {enabled: false}"


def free_ports(count: int) -> list[int]:
    """They are below the range from which the system hands ports out."""

    def is_free(port: int) -> bool:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return True
        return False

    return [port for port in random.sample(range(21000, 22000), 50) if is_free(port)][:count]


def definition(kind: str) -> Tree:
    """A stand-in for one of the Prometheus Operator's, which takes any content."""
    plural, group = f"{kind.lower()}s", "monitoring.coreos.com"
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    versions = [{"name": "v1", "served": True, "storage": True, "schema": schema}]
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{group}"},
        "spec": {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": versions,
        },
    }


class Cluster(unittest.TestCase):
    def setUp(self) -> None:
        self.home = folder()
        self.env = ENV | {"KUBECONFIG": str(self.home / "kubeconfig")}
        for part in ["helm", "kubernetes"]:
            copytree(ROOT / "deploy" / part, self.home / "deploy" / part)
        (self.home / "deploy/compose").mkdir()
        (self.home / "aws.env").write_text("AWS_ACCESS_KEY_ID=id\nAWS_SECRET_ACCESS_KEY=key\n")
        (self.home / "values.yaml").write_text(dump(BASE))
        self.start_api_server()
        self.kubectl("create", "-f", str(save(definition("ServiceMonitor"), definition("PrometheusRule"))))
        self.shell("kubectl create namespace my-services; kubectl create namespace monitoring")

    @contextlib.contextmanager
    def server(self, command: str) -> Iterator[subprocess.Popen[bytes]]:
        with (self.home / "servers.log").open("a") as log:
            with subprocess.Popen(command.split(), cwd=self.home, env=ENV, stdout=log, stderr=log) as process:
                try:
                    yield process
                finally:
                    process.kill()

    def start_api_server(self) -> None:
        token = random.randbytes(16).hex()
        for name, text in (certificate() | {"users.csv": f"{token},root,0,system:masters"}).items():
            (self.home / name).write_text(text)
        port, *others = free_ports(3)
        clients, peers = (f"http://127.0.0.1:{other}" for other in others)
        url = f"https://localhost:{port}"
        etcd = f"""etcd --data-dir=etcd --listen-client-urls={clients} --advertise-client-urls={clients}
            --listen-peer-urls={peers} --initial-advertise-peer-urls={peers} --initial-cluster=default={peers}
            --unsafe-no-fsync"""
        # No controller would lift the protection from a deleted claim.
        api = f"""kube-apiserver --etcd-servers={clients} --bind-address=127.0.0.1 --advertise-address=127.0.0.1
            --secure-port={port} --endpoint-reconciler-type=none --authorization-mode=RBAC --tls-cert-file=tls.crt
            --tls-private-key-file=tls.key --token-auth-file=users.csv --service-account-issuer={url}
            --service-account-key-file=tls.key --service-account-signing-key-file=tls.key
            --service-cluster-ip-range=10.0.0.0/24 --disable-admission-plugins=StorageObjectInUseProtection"""
        servers = [self.enterContext(self.server(command)) for command in [etcd, api]]
        config = {
            "clusters": [{"name": "test", "cluster": {"server": url, "certificate-authority": "tls.crt"}}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        (self.home / "kubeconfig").write_text(dump(config))
        for _ in range(120):
            time.sleep(0.5)
            if any(server.poll() is not None for server in servers):
                break
            with contextlib.suppress(Failed):
                self.kubectl("get", "--raw", "/readyz")
                return
        self.fail("the API server did not start:\n" + (self.home / "servers.log").read_text()[-4000:])

    def shell(self, script: str) -> str:
        return run("bash", "-euo", "pipefail", "-c", script, stdin="a password\n", env=self.env, cwd=self.home)

    def kubectl(self, *args: str) -> str:
        return run("kubectl", "-n", "wme-proxy", *args, env=self.env)

    def get(self, name: str) -> Tree:
        return dict(json.loads(self.kubectl("get", name, "-o", "json")))

    def follow(self, heading: str) -> str:
        """Types the commands below a heading of the manual, in a new shell."""
        lines = [line for title, text in examples("sh") if title == heading for line in text.splitlines()]
        self.assertTrue(lines, f"the manual has no commands under {heading}")
        return self.shell("\n".join(line for line in lines if not NEEDS_A_NODE.search(line)))

    def apply(self, values: Tree, *flags: str) -> None:
        path = save(merged(BASE, values))
        run("helm", "upgrade", "--install", "wme-proxy", CHART, "-n", "wme-proxy", "-f", path, *flags, env=self.env)

    def refuse(self, *cases: tuple[str, str]) -> None:
        """Each case is values, and a pattern for what Helm must say about them."""

        def attempt(case: tuple[str, str]) -> str:
            try:
                self.apply(load("{" + case[0] + "}"), "--dry-run=server")
            except Failed as error:
                return str(error)
            return "(it was accepted)"

        for (values, pattern), message in zip(cases, in_parallel(attempt, cases), strict=True):
            with self.subTest(values):
                self.assertRegex(message, pattern)

    def roll_out(self) -> None:
        """Reports a ready pod, as a controller would."""
        status = dict.fromkeys(["replicas", "updatedReplicas", "readyReplicas"], 1)
        status["observedGeneration"] = self.get("deployment/wme-proxy")["metadata"]["generation"]
        self.kubectl("patch", "deployment/wme-proxy", "--subresource=status", "-p", json.dumps({"status": status}))

    def egress_policies(self) -> set[str]:
        """The names of those that restrict the proxy."""
        return {
            policy["metadata"]["name"]
            for policy in self.get("networkpolicies")["items"]
            if policy["spec"]["podSelector"].get("matchLabels", {}).get("app.kubernetes.io/name") == "wme-proxy"
        }

    def admit(self, deployment: str = "wme-proxy", change: Tree | None = None) -> None:
        """Pod Security judges only pods, and there is no controller to make them."""
        pod = merged(self.get(f"deployment/{deployment}")["spec"]["template"], change or {})
        pod = merged(pod, {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}})
        self.kubectl("create", "--dry-run=server", "-f", str(save(pod)))

    def adopt_the_download_claim(self) -> None:
        self.apply(load("downloadCache: {enabled: true}"))
        adopting = "downloadCache: {enabled: true, existingClaim: wme-proxy-downloads}"
        self.refuse(
            (adopting, "would delete the claim.*helm.sh/resource-policy=keep"),
            ("persistence: {existingClaim: wme-proxy-downloads, abandonState: true}", "would delete the claim"),
        )
        self.kubectl("annotate", "pvc/wme-proxy-downloads", "helm.sh/resource-policy=keep")
        self.apply(load(adopting))
        self.assertIn("wme-proxy-downloads", self.kubectl("get", "pvc"))
        self.apply({})
        self.kubectl("delete", "pvc/wme-proxy-downloads")

    def fail_to_turn_redis_on(self) -> None:
        """Helm changes the ConfigMap, but not the Deployment, so no pod has ever had Redis."""
        self.roll_out()
        with self.assertRaisesRegex(Failed, "not a label"):
            self.apply(load("{redis: {enabled: true}, secret: {verify: false}, podLabels: {a: not a label}}"))
        self.assertIn("redis_url_file", self.get("configmap/wme-proxy")["data"]["proxy.toml"])
        self.refuse((MANY + ", secret: {verify: false}", "first carry it over"))
        self.apply({})

    def test_the_manual_works_as_typed(self) -> None:
        self.follow("Secrets")
        self.assertIn("http://wme-proxy.wme-proxy:8080", self.follow("Kubernetes"))
        self.admit()
        with self.assertRaisesRegex(Failed, 'violates PodSecurity "restricted'):
            self.admit(change={"spec": {"securityContext": {"runAsUser": 0}}})
        claim = self.get("pvc/wme-proxy-state")["metadata"]["uid"]

        self.refuse(
            ("secret: {name: absent}", "there is no Secret absent"),
            ("redis: {enabled: true}", "no Secret wme-proxy with the key redis_url"),
            (MANY + ", secret: {verify: false}", "leave the state behind.*redis.enabled=true.*abandonState=true"),
            ("persistence: {enabled: false}", "leave the state behind"),
            ("persistence: {existingClaim: other}", "leave the state behind"),
            ("fullnameOverride: other", "leave the state behind.*existingClaim=wme-proxy-state"),
            ("persistence: {enabled: false, abandonState: true}", "it was accepted"),
        )

        template = self.get("deployment/wme-proxy")["spec"]["template"]
        self.apply(load("settings: {clients: {first: {rate: 5}}}"))
        self.assertIn("rate = 5\n", self.get("configmap/wme-proxy")["data"]["proxy.toml"])
        self.assertEqual(self.get("deployment/wme-proxy")["spec"]["template"], template)

        self.apply(load("persistence: {abandonState: true}"))
        self.assertIn("abandonState=false", self.shell("helm get notes wme-proxy -n wme-proxy"))
        self.adopt_the_download_claim()
        self.fail_to_turn_redis_on()

        self.roll_out()
        self.follow("Replicas")
        # Any other would be the only one, and so cut off upstream, if the chart's were turned off.
        self.assertEqual(self.egress_policies(), {"wme-proxy"})
        self.refuse((MANY, "no ready pod"), ("redis: {enabled: false}", "leave the state behind in Redis"))
        self.roll_out()
        carrying = self.get("deployment/wme-proxy")["spec"]["template"]
        self.assertNotEqual(carrying, template)
        self.assertEqual(carrying["spec"]["volumes"], template["spec"]["volumes"])
        self.apply(VALUES["replicas"])
        self.admit()
        self.apply(VALUES["folder"])
        self.admit()
        self.apply(merged(VALUES["everything"], {"secret": {"verify": False}}))
        self.admit("gateway")

        self.follow("Uninstall")
        kinds = (
            "deployments,services,configmaps,serviceaccounts,pvc,pdb,networkpolicies,servicemonitors,prometheusrules"
        )
        left = self.kubectl("get", kinds, "-l", "app.kubernetes.io/instance=wme-proxy", "-o", "name")
        self.assertEqual(left.split(), ["persistentvolumeclaim/wme-proxy-state"])
        self.refuse((MANY, "leave the state behind.*already.*delete the claim"))
        self.apply({})
        self.assertEqual(self.get("pvc/wme-proxy-state")["metadata"]["uid"], claim)
        self.follow("Uninstall")

        for heading in ["One replica", "Service accounts", "The replicas overlay", "The bucket overlay"]:
            self.follow(heading)
        self.assertIn("wme-proxy-to-redis", self.egress_policies())
        self.admit()
