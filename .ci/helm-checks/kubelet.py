"""Lays out in a folder what a pod would get, and runs `wme-proxy check` there."""

import functools
import os
import re
from pathlib import Path

from chart import ROOT, Release, Tree, folder, run

Files = dict[str, str]


@functools.cache
def certificate() -> Files:
    place = folder()
    options = "-x509 -newkey rsa:2048 -nodes -keyout tls.key -out tls.crt -subj /CN=proxy"
    extensions = "-addext basicConstraints=critical,CA:FALSE -addext subjectAltName=DNS:localhost"
    run("openssl", "req", *options.split(), *extensions.split(), cwd=place)
    return {path.name: path.read_text() for path in place.iterdir()}


def made_by_the_operator() -> dict[tuple[str, str], Files]:
    """These do not follow the chart's output, so a wrong name there finds nothing."""

    def secrets(names: str) -> Files:
        return {name: f"a-long-enough-{name}\n" for name in names.split()}

    redis = "redis://:password@redis:6379\n"
    authority = {"ca.crt": certificate()["tls.crt"]}
    return {
        ("Secret", "wme-proxy"): secrets("password refresh_token admin_token state_key client_key")
        | {"redis_url": redis, "cache_redis_url": redis},
        ("Secret", "renamed"): secrets("wme.password ADMIN seal web-app.key")
        | {"state-url": redis, "cache-url": redis, "https_proxy": "http://me:password@proxy.example:3128"},
        ("Secret", "wme-proxy-bucket"): {"AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "key"},
        ("Secret", "wme-proxy-tls"): certificate(),
        ("ConfigMap", "kube-root-ca.crt"): authority,
        ("ConfigMap", "corp-ca"): authority,
        ("ConfigMap", "corp-env"): {"TZ": "UTC"},
    }


class Pod:
    def __init__(self, release: Release) -> None:
        self.root = folder()
        self.container = release.container
        self.objects = made_by_the_operator()
        self.objects |= {("ConfigMap", item["metadata"]["name"]): item["data"] for item in release.all("ConfigMap")}
        volumes = {volume["name"]: volume for volume in release.template["spec"]["volumes"]}
        for mount in self.container["volumeMounts"]:
            assert "subPath" not in mount, "the kubelet never updates a subPath"
            place = self.inside(mount["mountPath"])
            place.mkdir(parents=True)
            for name, text in self.files(volumes[mount["name"]]).items():
                (place / name).write_text(self.moved(text) if name == "proxy.toml" else text)

    def inside(self, path: str) -> Path:
        return self.root / path.lstrip("/")

    def moved(self, text: str) -> str:
        """With every absolute path below the root, mounted or not."""
        return re.sub(r'(^|= "|file://)/', rf"\1{self.root}/", text)

    def files(self, source: Tree) -> Files:
        if "projected" in source:
            return {name: text for part in source["projected"]["sources"] for name, text in self.files(part).items()}
        if "serviceAccountToken" in source:
            return {source["serviceAccountToken"]["path"]: "a-token"}
        for field, kind, name in [("secret", "Secret", "secretName"), ("configMap", "ConfigMap", "name")]:
            if field in source:
                data, items = self.objects[kind, source[field][name]], source[field].get("items")
                return {item["path"]: data[item["key"]] for item in items} if items else data
        return {}

    def variables(self, image: str) -> dict[str, str]:
        env = dict(re.findall(r"(WME_PROXY__\w+)=(\S+)", image))
        for source in self.container.get("envFrom", []):
            field, kind = ("secretRef", "Secret") if "secretRef" in source else ("configMapRef", "ConfigMap")
            env |= self.objects[kind, source[field]["name"]]
        for variable in self.container.get("env", []):
            ref = variable.get("valueFrom", {}).get("secretKeyRef")
            env[variable["name"]] = self.objects["Secret", ref["name"]][ref["key"]] if ref else variable["value"]
        return {name: self.moved(value) for name, value in env.items()}

    def check(self) -> dict[str, str]:
        """Each setting as the proxy has read it, with the pod's own paths."""
        image = (ROOT / "Dockerfile").read_text()
        start = self.inside(re.findall(r"^WORKDIR (\S+)", image, re.MULTILINE)[-1])
        listing = run(os.environ["WME_PROXY_BINARY"], "check", env=self.variables(image), cwd=start)
        return dict(re.findall(r'^(\S+) = "(.*)" +# ', listing.replace(str(self.root), ""), re.MULTILINE))
