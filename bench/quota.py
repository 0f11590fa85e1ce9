#!/usr/bin/env python3
"""What three services cost when each downloads 1 GiB as the Python SDK does, against the sandbox."""

import http.client
import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.parse import urlsplit

import servers

SIZE, PART = 1 << 30, 20 << 20
# A chunk, because the sandbox's 30 snapshots a month would not cover the direct run.
FILE = "/v2/snapshots/enwiki_namespace_0/chunks/0/download"


def fetch(port: int, method: str, target: str, headers: dict[str, str], body: str | None = None) -> bytes:
    """Follows a redirect as the SDKs do: without the token."""
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, target, body, headers)
        response = connection.getresponse()
        if response.status == 307:
            link = urlsplit(response.headers["location"])
            return fetch(link.port or 80, method, f"{link.path}?{link.query}", {"Range": headers["Range"]})
        if response.status >= 300:
            raise SystemExit(f"{method} {target} got {response.status}")
        return response.read()


def service(auth: int, api: int) -> None:
    tokens = json.loads(fetch(auth, "POST", "/v1/login", {}, '{"username":"sandbox","password":"sandbox-password"}'))
    bearer = {"Authorization": f"Bearer {tokens['access_token']}"}
    fetch(api, "HEAD", FILE, bearer)

    def part(start: int) -> int:
        return len(fetch(api, "GET", FILE, bearer | {"Range": f"bytes={start}-{start + PART - 1}"}))

    with ThreadPoolExecutor(10) as pool:
        if sum(pool.map(part, range(0, SIZE, PART))) != SIZE:
            raise SystemExit("a download is incomplete")


def main() -> None:
    binary = servers.release_binary()
    ways = {"direct": None, "proxy": {}, "proxy with cache_dir": {"downloads.cache_dir": "cache"}}
    for way, settings in ways.items():
        with ExitStack() as held:
            folder = Path(held.enter_context(tempfile.TemporaryDirectory()))
            base = 20_000 + servers.free_port() % 10_000
            sandbox = [str(binary), "sandbox", "--listen", f"127.0.0.1:{base}", "--file-size", str(SIZE)]
            held.enter_context(servers.running(sandbox, folder, base + 3, servers.LOAD_CORE))
            auth, api = base, base + 1
            if settings is not None:
                hosts = enumerate(["auth", "api", "realtime"])
                urls = {f"upstream.{host}_url": f"http://127.0.0.1:{base + number}" for number, host in hosts}
                auth = api = held.enter_context(servers.wme_proxy(binary, folder, urls | settings)).port
            with ThreadPoolExecutor(3) as pool:
                list(pool.map(service, [auth] * 3, [api] * 3))
            counters = json.loads(fetch(base, "GET", "/sandbox/counters", {}))
            print(f"{way:22} {counters['counted.chunk']:4} counted requests {counters['bytes.storage']:14,} bytes")


if __name__ == "__main__":
    main()
