"""What the checks share: commands, the manual's examples, the sandbox, and callers."""

import contextlib
import http.client
import json
import os
import re
import shutil
import subprocess
import tempfile
import threading
import time
import unittest
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
LAB = Path(os.environ["LAB"])
BINARY = os.environ["WME_PROXY_BINARY"]
SANDBOX = "10.99.0.1"
PASSWORD = "sandbox-password"
UPSTREAM = {f"{host}_url": f"http://{SANDBOX}:{port}" for port, host in enumerate(["auth", "api", "realtime"], 8100)}
UPSTREAM_TOML = "\n[upstream]\n" + "".join(f'{name} = "{url}"\n' for name, url in UPSTREAM.items())
EARTH = "/v2/articles/Earth"
SNAPSHOT = "/v2/snapshots/enwiki_namespace_0/download"


class Failed(AssertionError):
    """A program's exit status was not 0. The message is all that it printed."""


def run(*command: str | Path, stdin: str = "", cwd: Path = LAB) -> str:
    done = subprocess.run(command, input=stdin, cwd=cwd, capture_output=True, text=True, timeout=120)
    if done.returncode:
        raise Failed(done.stderr + done.stdout)
    return done.stdout


def until(what: str, holds: Callable[[], object]) -> None:
    for _ in range(300):
        with contextlib.suppress(OSError, Failed):
            if holds():
                return
        time.sleep(0.1)
    raise AssertionError(f"never happened: {what}")


def examples(heading: str, language: str = "sh") -> list[str]:
    """The blocks right below a heading of docs/deployment.md."""
    section = (ROOT / "docs/deployment.md").read_text().split(f"## {heading}\n")[1].split("\n##")[0]
    return re.findall(rf"^```{language}\n(.*?)^```$", section, re.MULTILINE | re.DOTALL)


def replace(path: Path, text: str) -> None:
    """Saves a file as an editor does."""
    path.with_name("draft").write_text(text)
    path.with_name("draft").rename(path)


def ask(address: str, path: str, key: str = "") -> http.client.HTTPResponse:
    connection = http.client.HTTPConnection(address, timeout=30)
    headers = {"Connection": "close"} | ({"Authorization": f"Bearer {key}"} if key else {})
    connection.request("GET", path, headers=headers)
    return connection.getresponse()


def status_of(address: str, path: str = EARTH, key: str = "") -> int:
    with ask(address, path, key) as reply:
        return reply.status


def logins() -> int:
    with ask(f"{SANDBOX}:8100", "/sandbox/counters") as reply:
        return int(json.load(reply).get("login", 0))


@contextlib.contextmanager
def background(*command: str | Path) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


class Case(unittest.TestCase):
    """Each test has its own sandbox, and a copy of `deploy` to work in."""

    def setUp(self) -> None:
        self.home = Path(tempfile.mkdtemp(dir=LAB))
        shutil.copytree(ROOT / "deploy", self.home / "deploy", ignore=shutil.ignore_patterns("secrets", ".env"))
        self.enterContext(background(BINARY, "sandbox", "--listen", f"{SANDBOX}:8100", "--file-size", "256MiB"))
        until("the sandbox", lambda: logins() == 0)

    def shell(self, script: str) -> str:
        """A `read` in the script gets the password, without its line end."""
        return run("bash", "-euo", "pipefail", "-c", script, stdin=f"{PASSWORD}\n", cwd=self.home)


class Traffic:
    """A download whose caller does not read, beside 50 lookups a second. Every other one reuses a connection."""

    def __init__(self, address: str, key: str = "") -> None:
        self.address, self.key = address, key
        self.answered: list[float] = []
        self.failures: list[str] = []
        self.stopping = threading.Event()
        self.callers = [threading.Thread(target=work) for work in [self.on_one_connection, self.on_new_connections]]

    def __enter__(self) -> "Traffic":
        self.download = ask(self.address, SNAPSHOT, self.key)
        assert self.download.status == 200
        for caller in self.callers:
            caller.start()
        self.await_answers()
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()
        for caller in self.callers:
            caller.join()
        self.download.close()

    def await_answers(self) -> None:
        enough = len(self.answered) + 25
        until("lookups are answered", lambda: len(self.answered) >= enough)

    def ticks(self) -> Iterator[None]:
        due = time.monotonic()
        while not self.stopping.wait(due - time.monotonic()):
            due = time.monotonic() + 0.04
            yield

    def connection(self) -> contextlib.closing[http.client.HTTPConnection]:
        return contextlib.closing(http.client.HTTPConnection(self.address, timeout=10))

    def on_one_connection(self) -> None:
        with self.connection() as connection:
            for _ in self.ticks():
                self.look_up(connection)

    def on_new_connections(self) -> None:
        """None waits for the one before it, which may hang while a container has no network."""

        def once() -> None:
            with self.connection() as connection:
                self.look_up(connection)

        with ThreadPoolExecutor(250) as pool:
            for _ in self.ticks():
                pool.submit(once)

    def look_up(self, connection: http.client.HTTPConnection) -> None:
        try:
            connection.request("GET", EARTH, headers={"Authorization": f"Bearer {self.key}"})
            reply = connection.getresponse()
            if reply.read() and reply.status == 200:
                self.answered.append(time.monotonic())
            else:
                self.failures.append(str(reply.status))
        except (OSError, http.client.HTTPException) as error:
            self.failures.append(repr(error))
            connection.close()

    def report(self, what: str) -> None:
        """The figure of bench/README.md."""
        gap = max(later - earlier for earlier, later in zip(self.answered, self.answered[1:], strict=False))
        counts = f"{len(self.failures)} of {len(self.failures) + len(self.answered)} lookups failed"
        print(f"\n{what}: {counts}, and the longest time without an answer was {gap:.2f} s", flush=True)
