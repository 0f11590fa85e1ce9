"""A sandbox, with as many replicas before it as are wanted, and what they share."""

import http.client
import json
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import servers
from servers import Server

PART = 20 << 20
# A chunk, because the sandbox's 30 snapshots a month would not cover a direct run.
FILE = "/v2/snapshots/enwiki_namespace_0/chunks/0/download"
KEYS = {"AWS_ACCESS_KEY_ID": "benchmark", "AWS_SECRET_ACCESS_KEY": "benchmark"}


def fetch(
    port: int, method: str, target: str, headers: dict[str, str] | None = None, body: str | bytes | None = None
) -> bytes:
    """Follows a redirect as the SDKs do: without the token."""
    headers = headers or {}
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, target, body, headers)
        response = connection.getresponse()
        if response.status == 307:
            link = urlsplit(response.headers["location"])
            return fetch(link.port or 80, method, f"{link.path}?{link.query}", {"Range": headers["Range"]})
        if response.status >= 300:
            raise SystemExit(f"{method} {target} got {response.status}")
        return response.read()


def download(auth: int, api: int, size: int) -> None:
    """As the Python SDK does: a HEAD, then ranges, ten at a time."""
    tokens = json.loads(fetch(auth, "POST", "/v1/login", {}, '{"username":"sandbox","password":"sandbox-password"}'))
    bearer = {"Authorization": f"Bearer {tokens['access_token']}"}
    fetch(api, "HEAD", FILE, bearer)

    def part(start: int) -> int:
        return len(fetch(api, "GET", FILE, bearer | {"Range": f"bytes={start}-{start + PART - 1}"}))

    with ThreadPoolExecutor(10) as pool:
        if sum(pool.map(part, range(0, size, PART))) != size:
            raise SystemExit("a download is incomplete")


class Rig:
    """Nothing is pinned to a core, as there are more processes than cores."""

    def __init__(self, held: ExitStack, size: int) -> None:
        self.held = held
        self.folder = Path(held.enter_context(tempfile.TemporaryDirectory()))
        self.auth = 20_000 + servers.free_port() % 10_000
        self.api = self.auth + 1
        self.variables: dict[str, str] = {}
        hosts = enumerate(["auth", "api", "realtime"])
        self.settings = {f"upstream.{host}_url": f"http://127.0.0.1:{self.auth + number}" for number, host in hosts}
        binary = str(servers.release_binary())
        sandbox = [binary, "sandbox", "--listen", f"127.0.0.1:{self.auth}", "--file-size", str(size)]
        held.enter_context(servers.running(sandbox, self.folder, self.auth + 3, None))

    def counters(self) -> dict[str, int]:
        return dict(json.loads(fetch(self.auth, "GET", "/sandbox/counters")))

    def add_redis(self) -> Server:
        """For the state and the lookups."""
        port = servers.free_port()
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        url = f"redis://127.0.0.1:{port}"
        self.settings |= {"state.redis_url": url, "state.key": "the key of the benchmark", "cache.redis_url": url}
        return self.held.enter_context(servers.running(command, self.folder, port, None))

    def add_bucket(self) -> Server:
        folder = self.own_folder()
        credentials = [{"accessKey": KEYS["AWS_ACCESS_KEY_ID"], "secretKey": KEYS["AWS_SECRET_ACCESS_KEY"]}]
        identity = {"name": "proxy", "credentials": credentials, "actions": ["Read", "Write", "List"]}
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
        # By default it listens everywhere, and reports to its makers.
        command = ["weed", "server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
        command += ["-dir=.", "-s3", "-s3.config=s3.json", "-s3.port.iceberg=0", "-volume.max=100"]
        command += ["-master.volumeSizeLimitMB=4096", "-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]
        ports = {}
        for number, name in enumerate(["master", "volume", "filer", "s3"]):
            ports[name] = self.auth + 10 + 2 * number
            command += [f"-{name}.port={ports[name]}", f"-{name}.port.grpc={ports[name] + 1}"]
            self.held.callback(Path(f"/tmp/seaweedfs-{name}-grpc-{ports[name] + 1}.sock").unlink, missing_ok=True)
        server = self.held.enter_context(servers.running(command, folder, ports["s3"], None))
        fetch(ports["filer"], "POST", "/buckets/cache/")
        # One of the first writes waits 20 s for its volumes.
        for _ in range(3):
            fetch(ports["filer"], "PUT", "/buckets/cache/first", {}, bytes(1 << 20))
        self.variables = KEYS | {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{ports['s3']}"}
        self.settings |= {"downloads.cache_url": "s3://cache/proxy"}
        return server

    def add_articles(self, sizes: dict[str, int]) -> dict[str, str]:
        """An API host with articles of these sizes, and the setting that leads to it."""
        folder = self.own_folder()
        for name, size in sizes.items():
            (folder / name).write_bytes(b"x" * size)
        server = f"listen 127.0.0.1:PORT; location /v2/articles/ {{ alias {folder}/; }}"
        origin = self.held.enter_context(servers.nginx(folder, None, "", server))
        return {"upstream.api_url": f"http://127.0.0.1:{origin.port}"}

    def replica(self, settings: dict[str, str] | None = None) -> Server:
        settings = self.settings | (settings or {})
        proxy = servers.wme_proxy(servers.release_binary(), self.own_folder(), settings, None, self.variables)
        return self.held.enter_context(proxy)

    def balancer(self, replicas: list[Server]) -> Server:
        """An nginx that takes them in turn."""
        members = "".join(f"server 127.0.0.1:{replica.port};" for replica in replicas)
        server = "listen 127.0.0.1:PORT; location / { proxy_pass http://replicas; proxy_buffering off; }"
        outer = f"proxy_buffer_size 256k; proxy_buffers 4 256k; upstream replicas {{ {members} }}"
        return self.held.enter_context(servers.nginx(self.folder, None, outer, server))

    def own_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))


@contextmanager
def with_files_of(size: int) -> Iterator[Rig]:
    with ExitStack() as held:
        yield Rig(held, size)
