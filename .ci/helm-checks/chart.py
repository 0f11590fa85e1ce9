"""Runs Helm on the chart, and reads the manual's examples."""

import functools
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import yaml  # type: ignore[import-untyped]

Tree = dict[str, Any]
Item = TypeVar("Item")
Result = TypeVar("Result")

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "deploy/helm/wme-proxy"
PAGES = ["docs/deployment.md", "deploy/kubernetes/README.md"]
MANUAL = "".join((ROOT / page).read_text() for page in PAGES).replace("REGISTRY", "registry.example")
OLDEST_KUBERNETES = "1.30"

_scratch = tempfile.TemporaryDirectory(prefix="helm-checks-")
SCRATCH = Path(_scratch.name)
# Nothing of the caller's may lead Helm or kubectl to a real cluster.
ENV = {"PATH": os.environ["PATH"], "HOME": str(SCRATCH), "KUBECONFIG": str(SCRATCH / "no-cluster")}


class Failed(AssertionError):
    """A program's exit status was not 0. The message is all that it printed."""


def run(*command: str | Path, stdin: str = "", env: dict[str, str] = ENV, cwd: Path = SCRATCH) -> str:
    done = subprocess.run(command, input=stdin, env=env, cwd=cwd, capture_output=True, text=True, timeout=120)
    if done.returncode:
        raise Failed(done.stderr + done.stdout)
    return done.stdout


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(work, items))


def folder() -> Path:
    return Path(tempfile.mkdtemp(dir=SCRATCH))


def load_all(text: str) -> list[Tree]:
    return [tree for tree in yaml.load_all(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)) if tree]


def load(text: str) -> Tree:
    return load_all(text)[0]


def dump(*trees: Tree) -> str:
    return str(yaml.safe_dump_all(trees))


def save(*trees: Tree) -> Path:
    path = folder() / "file.yaml"
    path.write_text(dump(*trees))
    return path


def merged(base: Tree, more: Tree) -> Tree:
    """Both, as a user would write them into one file."""
    both = dict(base)
    for key, value in more.items():
        is_nested = isinstance(value, dict) and isinstance(base.get(key), dict)
        both[key] = merged(base[key], value) if is_nested else value
    return both


def nested(path: str, value: object) -> Tree:
    first, _, rest = path.partition(".")
    return {first: nested(rest, value) if rest else value}


def examples(language: str) -> list[tuple[str, str]]:
    """The manual's blocks in that language, each with its heading."""
    found, heading = [], ""
    for match in re.finditer(r"^```(\w+)\n(.*?)^```$|^#+ ([^\n]+)", MANUAL, re.MULTILINE | re.DOTALL):
        heading = match[3] or heading
        if match[1] == language:
            found.append((heading, match[2]))
    return found


# The least that installs. All other values are laid over it.
BASE = load(examples("yaml")[0][1])
VALUES = {path.stem: load(path.read_text()) for path in sorted(Path(__file__).with_name("values").iterdir())} | {
    f"manual {number}: {heading}": load(text) for number, (heading, text) in enumerate(examples("yaml"))
}


class Release:
    """The objects that Helm renders."""

    def __init__(self, values: Tree, *flags: str, name: str = "wme-proxy", namespace: str = "wme-proxy") -> None:
        place = ["--namespace", namespace, "--kube-version", OLDEST_KUBERNETES]
        self.objects = load_all(run("helm", "template", name, CHART, *place, "-f", save(merged(BASE, values)), *flags))

    def all(self, kind: str) -> list[Tree]:
        return [item for item in self.objects if item["kind"] == kind]

    def one(self, kind: str) -> Tree:
        (item,) = self.all(kind)
        return item

    @property
    def template(self) -> Tree:
        return dict(self.one("Deployment")["spec"]["template"])

    @property
    def container(self) -> Tree:
        return dict(self.template["spec"]["containers"][0])


@functools.cache
def releases() -> dict[str, Release]:
    return dict(zip(VALUES, in_parallel(Release, VALUES.values()), strict=True))
