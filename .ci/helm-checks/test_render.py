"""What the chart renders, judged by Helm, the Kubernetes schemas, the proxy and promtool."""

import json
import re
import tomllib
import unittest

from chart import (
    BASE,
    CHART,
    OLDEST_KUBERNETES,
    ROOT,
    VALUES,
    Failed,
    Release,
    Tree,
    in_parallel,
    load,
    merged,
    nested,
    releases,
    run,
    save,
)
from kubelet import Pod

ALERTS = ROOT / "deploy/monitoring/alerts.yaml"
# Each setting's name, whether it is a secret, and whether it reloads. The Rust tests hold this page to the code.
REFERENCE = re.findall(
    r"^\| `(\S+)`( †)? \|[^|]*\|( yes)? \|",
    (ROOT / "docs/configuration.md").read_text().split("## Reference")[1],
    re.MULTILINE,
)
# What the released chart made of the files in values/.
RELEASED_CHECKSUMS = {
    "bare": "1bef8cf995120dde7f18ee9acd80164cffee9e7f4e71a77fad760f67dd336107",
    "everything": "eb84461d94e00ffde9af71602d3f99603b152dd73869e27e12384afd05b927fe",
    "folder": "0f4d9c29ca241f2b0c8dec13e0fa065242f3bfa3bfbc33658394e573d05f1ab2",
    "replicas": "f56ade44589afdd12a3fdb235032f79840e6e16e4da6baf884ba5d8e388208a7",
}


def selects(selector: Tree, item: Tree) -> bool:
    return bool(selector.items() <= item["metadata"]["labels"].items())


class Copies(unittest.TestCase):
    maxDiff = None

    def test_the_alerts_are_the_shipped_ones(self) -> None:
        cure = "run: cp deploy/monitoring/alerts.yaml deploy/helm/wme-proxy/files/"
        self.assertEqual((CHART / "files/alerts.yaml").read_text(), ALERTS.read_text(), cure)

    def test_the_version_is_the_crates(self) -> None:
        version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
        self.assertEqual(load((CHART / "Chart.yaml").read_text())["appVersion"], version)

    def test_the_hardening_is_that_of_kustomize(self) -> None:
        def shipped(name: str) -> Tree:
            return dict(load((ROOT / f"deploy/kubernetes/base/{name}.yaml").read_text())["spec"])

        def assert_has(mine: Tree, theirs: Tree, *, but: str) -> None:
            theirs = {key: value for key, value in theirs.items() if key not in but.split()}
            self.assertEqual({key: mine.get(key) for key in theirs}, theirs)

        release, pod = Release({}), shipped("deployment")["template"]["spec"]
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"]:
            pod["containers"][0][probe]["httpGet"]["scheme"] = "HTTP"
        assert_has(release.one("Deployment")["spec"], shipped("deployment"), but="selector template")
        assert_has(release.template["spec"], pod, but="containers")
        assert_has(release.container, pod["containers"][0], but="image")
        assert_has(release.one("NetworkPolicy")["spec"], shipped("network"), but="podSelector")
        assert_has(release.one("PodDisruptionBudget")["spec"], shipped("disruption"), but="selector")


class Objects(unittest.TestCase):
    def test_helm_lints_each_set_of_values(self) -> None:
        def lint(values: Tree) -> None:
            run(
                "helm", "lint", "--strict", "--kube-version", OLDEST_KUBERNETES, CHART, "-f", save(merged(BASE, values))
            )

        in_parallel(lint, VALUES.values())

    def test_they_are_valid_for_the_oldest_kubernetes(self) -> None:
        odd_names = Release(VALUES["replicas"], name="x" * 53, namespace="123")
        for service in odd_names.all("Service"):
            self.assertLessEqual(len(service["metadata"]["name"]), 63)
        objects = [item for release in [*releases().values(), odd_names] for item in release.objects]
        distinct = {json.dumps(item): item for item in objects if "coreos" not in item["apiVersion"]}
        run("kubernetes-validate", "--strict", "--quiet", "-k", OLDEST_KUBERNETES, save(*distinct.values()))

    def test_they_refer_to_each_other(self) -> None:
        for name, release in releases().items():
            with self.subTest(name):
                pod = release.template
                selectors = [service["spec"]["selector"] for service in release.all("Service")]
                selectors += [item["spec"]["podSelector"]["matchLabels"] for item in release.all("NetworkPolicy")]
                selectors += [item["spec"]["selector"]["matchLabels"] for item in release.all("PodDisruptionBudget")]
                spread = pod["spec"].get("topologySpreadConstraints", [])
                for selector in selectors + [rule["labelSelector"]["matchLabels"] for rule in spread]:
                    self.assertTrue(selects(selector, pod) and "app.kubernetes.io/instance" in selector)
                claims = [volume.get("persistentVolumeClaim") for volume in pod["spec"]["volumes"]]
                self.assertEqual(
                    {claim["claimName"] for claim in claims if claim} - {"old-state", "old-downloads", "shared"},
                    {claim["metadata"]["name"] for claim in release.all("PersistentVolumeClaim")},
                )
                self.assertEqual(release.all("Secret"), [])

    def test_only_pods_that_may_overlap_are_rolled(self) -> None:
        for name, release in releases().items():
            strategy = "RollingUpdate" if VALUES[name].get("replicas") else "Recreate"
            self.assertEqual(release.one("Deployment")["spec"]["strategy"]["type"], strategy, name)

    def test_a_pod_that_is_alone_stays_in_its_service_while_it_drains(self) -> None:
        for name, release in releases().items():
            stays = release.all("Service")[0]["spec"].get("publishNotReadyAddresses", False)
            self.assertEqual(stays, not VALUES[name].get("replicas"), name)

    def test_the_policy_opens_what_is_used_and_no_more(self) -> None:
        policy = releases()["everything"].one("NetworkPolicy")["spec"]
        ports = [[port["port"] for port in rule["ports"]] for rule in policy["egress"]]
        self.assertEqual(ports, [[53, 53, 443], [6380], [6443, 8443], [3128, 8333]])
        self.assertEqual(policy["egress"][1]["to"], VALUES["everything"]["redis"]["peers"])
        self.assertNotIn("ingress", releases()["folder"].one("NetworkPolicy")["spec"])


class Settings(unittest.TestCase):
    def test_the_proxy_accepts_what_each_pod_gets(self) -> None:
        for name, release in releases().items():
            with self.subTest(name):
                settings, container = Pod(release).check(), release.container
                ports = {port["name"]: str(port["containerPort"]) for port in container["ports"]}
                self.assertRegex(settings["server.listen"], rf"^(0.0.0.0|\[::\]):{ports['http']}$")
                self.assertRegex(settings["admin.listen"], rf"^(0.0.0.0|\[::\]):{ports['admin']}$")
                scheme = "HTTPS" if "admin.tls.cert_file" in settings else "HTTP"
                self.assertEqual(container["readinessProbe"]["httpGet"]["scheme"], scheme)
                writable = {mount["mountPath"] for mount in container["volumeMounts"] if not mount.get("readOnly")}
                self.assertLessEqual({settings["state.dir"], settings.get("downloads.cache_dir")}, writable | {None})
                pause = container["lifecycle"]["preStop"]["sleep"]["seconds"] if "lifecycle" in container else 0
                needed = pause + int(settings["server.drain"].removesuffix("s")) + 5
                self.assertGreaterEqual(release.template["spec"]["terminationGracePeriodSeconds"], needed)

    def test_values_arrive_as_they_were_written(self) -> None:
        expected = {
            "account.username": "007",
            "account.password_file": "/run/secrets/wme-proxy/wme.password",
            "server.max_requests": "1000000",
            "server.max_body": "10485760",
            "server.tls.key_file": "/run/secrets/server-tls/tls.key",
            "upstream.rate": "0.001",
            "upstream.drop_headers": "x-tenant,x-corp-*",
            "clients.web-app.budget.on_demand": "4000000000",
            "clients.web-app.budget.snapshots": "0",
            "clients.web-app.budget.bytes": "500000000000000",
            "clients.2024.key_sha256": "[]",
            "clients.first.key_file": None,
            "issuers.cluster.token_file": "/run/secrets/cluster/token",
            "state.redis_url_file": "/run/secrets/wme-proxy/state-url",
            "cache.redis_url_file": "/run/secrets/wme-proxy/cache-url",
            "downloads.cache_url": "s3://files/wme",
            "downloads.cache_dir": "/var/cache/wme-proxy",
            "log.access": "false",
        }
        settings = Pod(releases()["everything"]).check()
        self.assertEqual({name: settings.get(name) for name in expected}, expected)
        subjects = json.loads(json.loads(f'"{settings["clients.search_v2.subject"]}"'))
        self.assertEqual(subjects, VALUES["everything"]["settings"]["clients"]["search_v2"]["subject"])

    def test_the_command_line_can_set_them(self) -> None:
        flags = "settings.clients.first.budget.chunks=1000000,settings.upstream.rate=0.5,replicas=0"
        settings = Pod(Release({}, "--set", flags)).check()
        self.assertEqual([settings["clients.first.budget.chunks"], settings["upstream.rate"]], ["1000000", "0.5"])

    def test_settings_that_reload_leave_the_pods_alone(self) -> None:
        reloading = """
            server: {allow_anonymous: true, max_body: 2MiB, idle_timeout: 1h}
            upstream: {rate: 5, max_wait: 1s, drop_headers: [x-a]}
            clients: {first: {rate: 1, budget: {bytes: 1GB}}, second: {issuer: company, subject: a}}
            admins: {alice: {key_sha256: [], role: write}}
            issuers: {company: {url: "https://login.example", audience: a}}
            log: {level: debug, access: false}
        """
        old, new = Release({}), Release({"settings": load(reloading), "secret": {"keys": {"password": "other"}}})
        self.assertNotEqual(old.one("ConfigMap"), new.one("ConfigMap"))
        self.assertEqual(old.template, new.template)

    def test_a_setting_replaces_them_unless_the_reference_says_that_it_reloads(self) -> None:
        base = Release({}).template

        def outcome(row: tuple[str, str, str]) -> str:
            name = row[0].replace("NAME", "a") + ("_file" if row[1] else "")
            try:
                release = Release(nested(f"settings.{name}", "a" * 64 if "sha256" in name else "/other"))
            except Failed as error:
                return "the chart's" if "is the chart's to set" in str(error) else str(error)
            return "reloads" if release.template == base else "restart"

        outcomes = in_parallel(outcome, REFERENCE)
        self.assertGreater(len(outcomes) - outcomes.count("the chart's"), 50)
        for (name, _, reloads), found in zip(REFERENCE, outcomes, strict=True):
            expected = "reloads" if reloads and name != "cache.redis_url" else "restart"
            self.assertIn(found, [expected, "the chart's"], f"mend wme-proxy.restartChecksum for {name}")

    def test_so_do_the_charts_own_settings_that_need_a_restart(self) -> None:
        changes = [{}, nested("bucket.url", "s3://a"), nested("bucket.url", "s3://b")]
        changes += [{"redis": {"enabled": True, "shareCaches": shares}} for shares in [True, False]]
        templates = {json.dumps(release.template) for release in in_parallel(Release, changes)}
        self.assertEqual(len(templates), len(changes))

    def test_a_newer_chart_alone_replaces_no_pod(self) -> None:
        for name, released in RELEASED_CHECKSUMS.items():
            checksum = releases()[name].template["metadata"]["annotations"]["checksum/restart-settings"]
            self.assertEqual(checksum, released, name)


class Monitoring(unittest.TestCase):
    def test_the_monitor_scrapes_the_admin_service(self) -> None:
        for name, scheme in [("replicas", "http"), ("everything", "https")]:
            release = releases()[name]
            monitor = release.one("ServiceMonitor")["spec"]
            (service,) = [item for item in release.all("Service") if selects(monitor["selector"]["matchLabels"], item)]
            (endpoint,) = monitor["endpoints"]
            self.assertEqual(
                service["spec"]["ports"], [{"name": endpoint["port"], "port": 9090, "targetPort": "admin"}]
            )
            self.assertTrue(service["spec"]["publishNotReadyAddresses"])
            self.assertEqual(endpoint.get("scheme", "http"), scheme)
            self.assertNotIn("prometheus.io/scrape", release.template["metadata"]["annotations"])

    def test_without_the_monitor_the_rules_are_unchanged(self) -> None:
        self.assertEqual(releases()["folder"].one("PrometheusRule")["spec"], load(ALERTS.read_text()))

    def test_an_alert_can_be_labelled_or_left_out(self) -> None:
        rules = releases()["everything"].one("PrometheusRule")["spec"]
        run("promtool", "check", "rules", save(rules))
        teams = {rule["alert"]: rule["labels"]["team"] for group in rules["groups"] for rule in group["rules"]}
        names = re.findall(r"alert: (\w+)", ALERTS.read_text())
        self.assertEqual(teams, {name: "data" for name in names if name != "WmeProxyManyStreams"})

    def test_they_fire_as_the_shipped_ones_for_the_monitors_job_and_for_no_other(self) -> None:
        release = releases()["replicas"]
        relabeling = release.one("ServiceMonitor")["spec"]["endpoints"][0]["relabelings"][-1]
        self.assertEqual(relabeling["targetLabel"], "job")
        own, other = relabeling["replacement"], "other/wme-proxy"
        shipped = load(ALERTS.read_text())
        for group in shipped["groups"]:
            group["name"] += "-shipped"
            for rule in group["rules"]:
                rule["labels"]["shipped"] = "yes"

        def scraped(series: Tree, job: str) -> Tree:
            metric, _, rest = series["series"].partition("{")
            labels = dict(re.findall(r'(\w+)="([^"]*)"', rest))
            pod = labels.get("job", "") + labels.get("namespace", "")
            labels |= {"pod": pod, "job": job, "namespace": job.split("/")[0]}
            return series | {"series": metric + "{" + ",".join(f'{key}="{text}"' for key, text in labels.items()) + "}"}

        def expect_nothing(inputs: list[Tree], job: str, query: str) -> Tree:
            check = {"expr": query, "eval_time": "2h", "exp_samples": []}
            return {
                "interval": "1m",
                "input_series": [scraped(one, job) for one in inputs],
                "promql_expr_test": [check],
            }

        mine, theirs = (
            f'sum by (alertname) (count_over_time(ALERTS{{alertstate="firing",{labels}}}[2h]))'
            for labels in ['shipped="",namespace="wme-proxy"', 'shipped="yes"']
        )
        difference = f"({mine} or {theirs}) unless ({mine} == {theirs})"
        cases = [test["input_series"] for test in load(ALERTS.with_name("alerts.test.yaml").read_text())["tests"]]
        vanishing = [{"series": name, "values": "1x5 stale"} for name in ["up", "wme_proxy_build"]]
        tests = [expect_nothing(vanishing, own, f"absent({mine})")]
        for case in [*cases, vanishing]:
            tests += [expect_nothing(case, own, difference), expect_nothing(case, other, mine)]
        files = [str(save(rules)) for rules in [release.one("PrometheusRule")["spec"], shipped]]
        run("promtool", "test", "rules", save({"rule_files": files, "tests": tests}))
