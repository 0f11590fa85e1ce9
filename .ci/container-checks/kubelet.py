"""Runs the workloads of rendered manifests as pods of Podman.

Podman ignores fsGroup, merges a Secret and a ConfigMap of one name, lacks StatefulSets and replicas, and wants a curl
in the container for probes. So this lays out each volume as a kubelet would, and asks the probes itself.
"""

import copy
import os
import tempfile
from pathlib import Path
from typing import Any

import yaml  # type: ignore[import-untyped]
from lab import run, status_of, until

Tree = dict[str, Any]


def project(folder: Path, files: dict[str, str], mode: int, group: int) -> None:
    """Swaps all files of a volume at once, by a link."""
    version = Path(tempfile.mkdtemp(prefix="..", dir=folder))
    version.chmod(0o2755)
    for name, text in files.items():
        (version / name).write_text(text)
        (version / name).chmod(mode | 0o440)
        os.chown(version / name, 0, group)
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    (folder / "..data_tmp").symlink_to(version.name)
    (folder / "..data_tmp").rename(folder / "..data")


class Kubelet:
    """There are no Services, but a pod's name resolves. So a workload's only pod has the workload's name."""

    def __init__(self, root: Path, secret: Path) -> None:
        self.root, self.secret = root, secret
        self.specs: dict[str, Tree] = {}

    def apply(self, manifests: str) -> None:
        """Updates the volumes of the pods that run, and starts none."""
        objects = [item for item in yaml.safe_load_all(manifests) if item]
        self.maps = {item["metadata"]["name"]: item["data"] for item in objects if item["kind"] == "ConfigMap"}
        for workload in [item for item in objects if item["kind"] in ["Deployment", "StatefulSet"]]:
            name, count = workload["metadata"]["name"], workload["spec"].get("replicas", 1)
            for pod in [f"{name}-{number}" for number in range(count)] if count > 1 else [name]:
                spec = self.specs[pod] = copy.deepcopy(workload["spec"]["template"]["spec"])
                group = spec["securityContext"]["fsGroup"]
                spec["securityContext"]["supplementalGroups"] = [group]
                claims = [claim["metadata"] for claim in workload["spec"].get("volumeClaimTemplates", [])]
                spec["volumes"] = [self.lay_out(volume, pod, group) for volume in spec["volumes"] + claims]

    def lay_out(self, volume: Tree, pod: str, group: int) -> Tree:
        folder = self.root / pod / volume["name"]
        folder.mkdir(parents=True, exist_ok=True)
        os.chown(folder, 0, group)
        folder.chmod(0o2775)
        if source := volume.get("secret"):
            files = {path.name: path.read_text() for path in self.secret.iterdir()}
            if "items" in source:
                files = {item["path"]: files[item["key"]] for item in source["items"]}
            project(folder, files, source["defaultMode"], group)
        elif source := volume.get("configMap"):
            project(folder, self.maps[source["name"]], 0o644, group)
        return {"name": volume["name"], "hostPath": {"path": str(folder), "type": "Directory"}}

    def start(self, *pods: str) -> None:
        for pod in pods:
            spec = copy.deepcopy(self.specs[pod])
            spec["restartPolicy"] = "Never"
            for field in ["startupProbe", "livenessProbe", "readinessProbe", "lifecycle"]:
                spec["containers"][0].pop(field, None)
            spec["containers"][0]["imagePullPolicy"] = "Never"
            manifest = yaml.safe_dump({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": pod}, "spec": spec})
            run("podman", "kube", "play", "--quiet", "--build=false", "-", stdin=manifest)

    def container(self, pod: str) -> str:
        return f"{pod}-{self.specs[pod]['containers'][0]['name']}"

    def address(self, pod: str, port: str) -> str:
        (number,) = [it["containerPort"] for it in self.specs[pod]["containers"][0]["ports"] if it["name"] == port]
        template = "--format={{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
        return f"{run('podman', 'inspect', template, self.container(pod)).strip()}:{number}"

    def probe(self, pod: str, kind: str) -> bool:
        get = self.specs[pod]["containers"][0][f"{kind}Probe"]["httpGet"]
        return status_of(self.address(pod, get["port"]), get["path"]) == 200

    def until_ready(self, pod: str) -> None:
        kinds = ["startup", "liveness", "readiness"]
        until(f"{pod} is ready", lambda: all(self.probe(pod, kind) for kind in kinds))
