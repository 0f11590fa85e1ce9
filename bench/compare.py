#!/usr/bin/env python3
"""Compares wme-proxy with nginx and HAProxy on loopback. docs/performance.md has the method."""

import argparse
import json
import os
import re
import resource
import socket
import ssl
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path

import issuer
import servers
from load import Figures, Start, beside_download, http2, many_callers, one_caller, side_by_side
from servers import Server

Case = tuple[str, str, Callable[[], Figures]]

# 38 KB and 336 KB are the sizes of real articles.
SIZES = {"1KB": 1000, "38KB": 38_000, "100KB": 100_000, "336KB": 336_000, "2MB": 2_000_000}
HUGE = 10 * 10**9
CACHED = 2 * 10**9
EVENTS = 10_000
QUIET_STREAMS = 5000
PUBLISHED = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
# Upstream's encoder escapes every angle bracket and quote, which is the hard case for a JSON reader.
HTML = (
    r"\u003cp id=\"mwAQ\"\u003eThe \u003ca rel=\"mw:WikiLink\" href=\"./Planet\" title=\"Planet\"\u003e"
    r"planet\u003c/a\u003e is the third from the Sun, and the only one known to have life.\u003c/p\u003e\n"
)


def event(offset: int, sse: bool = False) -> bytes:
    """About 100 KB, with its position last."""
    position = json.dumps({"date_published": PUBLISHED, "partition": offset % 50, "offset": offset})
    article = f'{{"article_body":{{"html":"{HTML * (100_000 // len(HTML))}"}},"event":{position}}}\n'
    return (f"event: message\ndata: {article}\n" if sse else article).encode()


def prepare(folder: Path) -> None:
    names = "subjectAltName=IP:127.0.0.1,DNS:localhost"
    certify = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    certify += f" -addext {names} -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem"
    subprocess.run(certify.split(), cwd=folder, check=True, capture_output=True)
    (folder / "both.pem").write_text((folder / "cert.pem").read_text() + (folder / "key.pem").read_text())
    (folder / "www").mkdir()
    for name, size in SIZES.items():
        (folder / "www" / name).write_bytes(os.urandom(size))
    for name, size in [("huge", HUGE), ("cached", CACHED)]:
        with (folder / "www" / name).open("wb") as sparse:
            sparse.truncate(size)
    for name in ["ndjson", "sse"]:
        with (folder / "www" / name).open("wb") as stream:
            stream.writelines(event(offset, name == "sse") for offset in range(EVENTS))
    # Or the first proxy would pay for filling the page cache.
    subprocess.run(["cat", folder / "www/huge"], stdout=subprocess.DEVNULL, check=True)
    os.sync()


def ask(port: int, path: str) -> socket.socket:
    caller = socket.create_connection(("127.0.0.1", port), timeout=30)
    caller.sendall(f"GET {path} HTTP/1.1\r\nHost: bench\r\n\r\n".encode())
    return caller


def drain(caller: socket.socket, length: int) -> None:
    """Reads at least `length` bytes of a good reply."""
    buffer = bytearray(1 << 20)
    if caller.recv(12) != b"HTTP/1.1 200":
        raise SystemExit("a request failed")
    while length > 0:
        length -= (received := caller.recv_into(buffer))
        if received == 0:
            raise SystemExit("a reply was cut short")


def transfer(start: Start, path: str, length: int) -> Figures:
    with start() as proxy:
        with ask(proxy.port, "/v2/articles/1KB") as caller:
            drain(caller, 1000)
        cpu, began = proxy.cpu_seconds(), time.monotonic()
        with ask(proxy.port, path) as caller:
            drain(caller, length)
            cpu, wall = proxy.cpu_seconds() - cpu, time.monotonic() - began
        return {"CPU s/GB": cpu / length * 1e9, "MB/s": length / wall / 1e6, "peak MB": proxy.megabytes()}


def cached_file(start: Start, path: str) -> Figures:
    """The first download fills the proxy's cache, or the kernel's, and the next five are measured."""
    with start() as proxy:
        with ask(proxy.port, path) as caller:
            drain(caller, CACHED)
            time.sleep(3)
        os.sync()
        cpu, began = proxy.cpu_seconds(), time.monotonic()
        for _ in range(5):
            with ask(proxy.port, path) as caller:
                drain(caller, CACHED)
        cpu, wall = proxy.cpu_seconds() - cpu, time.monotonic() - began
        return {"CPU s/GB": cpu / CACHED / 5 * 1e9, "MB/s": 5 * CACHED / wall / 1e6, "peak MB": proxy.megabytes()}


def idle(start: Start) -> Figures:
    with start() as proxy, ask(proxy.port, "/v2/articles/1KB") as caller:
        drain(caller, 1000)
        time.sleep(1)
        return {"peak MB": proxy.megabytes()}


def slow_reader(start: Start) -> Figures:
    """Takes a download at 10 MB/s, far below what upstream offers."""
    with start() as proxy, ask(proxy.port, "/v2/snapshots/huge/download") as caller:
        drain(caller, 1)
        for _ in range(500):
            caller.recv(100_000, socket.MSG_WAITALL)
            time.sleep(0.01)
        return {"peak MB": proxy.megabytes()}


def quiet_streams(folder: Path, start: Callable[[dict[str, str]], AbstractContextManager[Server]]) -> Figures:
    """Each SSE stream gets one event over TLS and then nothing. This process plays both ends."""
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    head = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
    first = event(0, sse=True)
    reply = head + b"%x\r\n%b\r\n" % (len(first), first)
    with ExitStack() as held:
        listener = held.enter_context(socket.create_server(("127.0.0.1", 0)))
        listener.settimeout(30)
        url = f"https://127.0.0.1:{listener.getsockname()[1]}"
        proxy = held.enter_context(start({"upstream.realtime_url": url, "streams.share": "false"}))
        before = proxy.megabytes("VmRSS")
        for _ in range(QUIET_STREAMS):
            caller = held.enter_context(ask(proxy.port, "/v2/articles"))
            accepted = listener.accept()[0]
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            upstream = held.enter_context(tls.wrap_socket(accepted, server_side=True))
            upstream.recv(4096)
            upstream.sendall(reply)
            drain(caller, len(first))
        time.sleep(2)
        return {"KB each": (proxy.megabytes("VmRSS") - before) * 1e3 / QUIET_STREAMS}


def cases(binary: Path, folder: Path, origin: int, seconds: int, floor: bool) -> list[Case]:
    hosts = {f"upstream.{host}_url": f"https://127.0.0.1:{origin}" for host in ["auth", "api", "realtime"]}

    def ours_with(settings: dict[str, str]) -> AbstractContextManager[Server]:
        return servers.wme_proxy(binary, folder, hosts | {"upstream.ca_file": "cert.pem"} | settings)

    ours = partial(ours_with, {})
    logged = partial(ours_with, {"log.access": "true", "log.format": "json", "clients.bench.key": servers.CLIENT_KEY})
    plain: dict[str, Start] = {
        "wme-proxy": ours,
        "nginx": partial(servers.nginx_proxy, folder, origin),
        "HAProxy": partial(servers.haproxy, folder, origin),
    }
    secure: dict[str, Start] = {
        "wme-proxy": partial(ours_with, {"server.tls.cert_file": "cert.pem", "server.tls.key_file": "key.pem"}),
        "nginx": partial(servers.nginx_proxy, folder, origin, tls=True),
        "HAProxy": partial(servers.haproxy, folder, origin, tls=True),
    }
    caching: dict[str, Start] = {"wme-proxy": ours, "nginx": partial(servers.nginx_proxy, folder, origin, cache=True)}
    bare = {"bare relay": partial(servers.relay, folder, origin)} if floor else {}
    found: list[Case] = []

    def add(work: str, proxies: dict[str, Start], measure: Callable[[Start, str, int], Figures], path: str) -> None:
        found.extend((work, name, partial(measure, start, path, seconds)) for name, start in proxies.items())

    add("1KB", {"wme-proxy, keys and log": logged}, many_callers, "/v2/articles/1KB")
    with_a_token = partial(issuer.with_a_token, folder, ours_with)
    with_a_key = partial(ours_with, {"clients.bench.key": servers.CLIENT_KEY})
    for work, path in [("token", "/v2/articles/1KB"), ("token, hit", "/v2/codes/1KB")]:
        found.append((work, "wme-proxy", partial(side_by_side, with_a_token, with_a_key, path, seconds)))
    collector = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"https://127.0.0.1:{origin}", "OTEL_EXPORTER_OTLP_CERTIFICATE": "cert.pem"}
    settings = hosts | {"upstream.ca_file": "cert.pem"}
    traced = partial(servers.wme_proxy, binary, folder, settings, variables=collector)
    found.append(("traces", "wme-proxy", partial(side_by_side, traced, ours, "/v2/articles/1KB", seconds)))
    for size in SIZES:
        add(size, plain | bare, many_callers, f"/v2/articles/{size}")
    for size in ["38KB", "336KB"]:
        add(f"h2 {size}", secure, http2, f"/v2/articles/{size}")
    for size in ["1KB", "38KB", "336KB"]:
        add(f"alone {size}", plain | bare, one_caller, f"/v2/articles/{size}")
    for size in ["1KB", "100KB"]:
        add(f"hit {size}", caching, many_callers, f"/v2/codes/{size}")
    for name, start in plain.items():
        # The peers do not follow redirects, so they are sent straight to the file.
        route = "/v2/snapshots/{}/download" if start is ours else "/{}"
        add("beside 38KB", {name: start}, partial(beside_download, route.format("paced")), "/v2/articles/38KB")
        found.append(("10GB download", name, partial(transfer, start, route.format("huge"), HUGE)))
    on_disk = partial(ours_with, {"downloads.cache_dir": "downloads"})
    found.append(("cached file", "wme-proxy", partial(cached_file, on_disk, "/v2/snapshots/cached/download")))
    found.append(("cached file", "nginx", partial(cached_file, caching["nginx"], "/cached")))
    streamed = (EVENTS - 10) * len(event(0))
    return [
        *found,
        ("slow download", "wme-proxy", partial(slow_reader, ours)),
        ("NDJSON events", "wme-proxy", partial(transfer, ours, "/v2/articles", streamed)),
        # The most work for an event: it loses the field that the proxy added, and gains an id.
        ("SSE events", "wme-proxy", partial(transfer, ours, "/v2/wikidata?fields=article_body.html", streamed)),
        ("idle", "wme-proxy", partial(idle, ours)),
        ("quiet streams", "wme-proxy", partial(quiet_streams, folder, ours_with)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="of each measurement with wrk")
    parser.add_argument("--only", default="", help="a pattern that 'WORK/PROXY' must match")
    parser.add_argument("--floor", action="store_true", help="also measure a relay that parses nothing")
    args = parser.parse_args()
    binary = servers.release_binary()
    if args.floor:
        servers.relay_binary()
    os.sched_setaffinity(0, {servers.LOAD_CORE})
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    results: dict[tuple[str, str], list[Figures]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        prepare(Path(name))
        with servers.origin(Path(name)) as origin:
            chosen = [
                case
                for case in cases(binary, Path(name), origin.port, args.seconds, args.floor)
                if re.search(args.only, "/".join(case[:2]))
            ]
            for number in range(args.rounds):
                # Reversed every other round, so that no proxy always follows the same one.
                for work, proxy, measure in chosen[:: -1 if number % 2 else 1]:
                    results[work, proxy].append(measure())
    for (work, proxy), rounds in results.items():
        medians = [f"{statistics.median(figures[name] for figures in rounds):9.2f} {name}" for name in rounds[0]]
        firsts = [next(iter(figures.values())) for figures in rounds]
        print(f"{work:14} {proxy:24} {medians[0]} ({min(firsts):.2f} to {max(firsts):.2f})", *medians[1:])
        if proxy != "wme-proxy" and (ours := results.get((work, "wme-proxy"))):
            # The machine's speed drifts, so each round is compared within itself.
            ratios = {
                name: statistics.median(a[name] / b[name] for a, b in zip(ours, rounds, strict=True))
                for name in ours[0]
            }
            print(f"{'':14} wme-proxy / this:", ", ".join(f"{ratio:.2f} {name}" for name, ratio in ratios.items()))


if __name__ == "__main__":
    main()
