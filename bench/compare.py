#!/usr/bin/env python3
"""Compares wme-proxy with nginx and HAProxy on loopback. README.md has the method."""

import argparse
import http.client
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
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing
from functools import partial
from pathlib import Path

import issuer
import load
import rig
import servers
from load import Figures, Proxies, Results, Start
from servers import Server

Case = tuple[str, Proxies, Callable[[Proxies], Results]]

# 38 KB and 336 KB are the sizes of real articles.
SIZES = {"1KB": 1000, "38KB": 38_000, "100KB": 100_000, "336KB": 336_000, "2MB": 2_000_000}
HUGE = 10 * 10**9
CACHED = 2 * 10**9
EVENTS = 10_000
QUIET_STREAMS = 5000
ALL_CORES = ",".join(map(str, os.sched_getaffinity(0)))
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


def transfer(length: int, path: str, start: Start) -> Figures:
    with start() as proxy:
        with ask(proxy.port, "/v2/articles/1KB") as caller:
            drain(caller, 1000)
        cpu, began = proxy.cpu_seconds(), time.monotonic()
        with ask(proxy.port, path) as caller:
            drain(caller, length)
            cpu, wall = proxy.cpu_seconds() - cpu, time.monotonic() - began
        return {"CPU s/GB": cpu / length * 1e9, "MB/s": length / wall / 1e6, "peak MB": proxy.megabytes()}


def cached_file(path: str, start: Start) -> Figures:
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


def cleared_cache(start: Callable[[dict[str, str]], AbstractContextManager[Server]]) -> Figures:
    """320 callers ask for 6,400 different articles. The proxy may use every core."""

    def look_up(caller: int) -> None:
        with closing(http.client.HTTPConnection("127.0.0.1", proxy.port, timeout=60)) as connection:
            for number, size in enumerate(["38KB", "336KB", "38KB", "2MB"] * 5):
                connection.request("GET", f"/v2/articles/{size}?n={caller}.{number}")
                if len(connection.getresponse().read()) != SIZES[size]:
                    raise SystemExit("a request failed")

    port = servers.free_port()
    settings = {"cache.on_demand_ttl": "1h", "admin.listen": f"127.0.0.1:{port}", "admin.token": servers.TOKEN}
    with start(settings) as proxy, ThreadPoolExecutor(320) as threads:
        list(threads.map(look_up, range(320)))
        rig.fetch(port, "DELETE", "/admin/cache", {"Authorization": f"Bearer {servers.TOKEN}"})
        time.sleep(60)
        return {"MB left": proxy.megabytes("VmRSS"), "peak MB": proxy.megabytes()}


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


def one_by_one(measure: Callable[[Start], Figures]) -> Callable[[Proxies], Results]:
    return lambda proxies: {name: measure(start) for name, start in proxies.items()}


def cases(folder: Path, origin: int, args: argparse.Namespace) -> Iterator[Case]:
    hosts = {f"upstream.{host}_url": f"https://127.0.0.1:{origin}" for host in ["auth", "api", "realtime"]}
    usual = hosts | {"upstream.ca_file": "cert.pem"}
    binaries = {"wme-proxy": servers.release_binary()} | {path.name: path.resolve() for path in args.against}

    def ours_with(settings: dict[str, str], cores: int | str = servers.PROXY_CORE) -> AbstractContextManager[Server]:
        return servers.wme_proxy(binaries["wme-proxy"], folder, usual | settings, cores)

    def builds(settings: dict[str, str]) -> Proxies:
        return {name: partial(servers.wme_proxy, path, folder, usual | settings) for name, path in binaries.items()}

    def peers(tls: bool = False) -> Proxies:
        return {
            "nginx": partial(servers.nginx_proxy, folder, origin, tls=tls),
            "HAProxy": partial(servers.haproxy, folder, origin, tls=tls),
        }

    def lookups(measure: Callable[..., Results], path: str, **more: object) -> Callable[[Proxies], Results]:
        return partial(measure, path=f"/v2/{path}", seconds=args.seconds, **more)

    plain = builds({}) | peers()
    bare: Proxies = {"bare relay": partial(servers.relay, folder, origin)} if args.floor else {}
    secure = builds({"server.tls.cert_file": "cert.pem", "server.tls.key_file": "key.pem"}) | peers(tls=True)
    caching = builds({}) | {"nginx": partial(servers.nginx_proxy, folder, origin, cache=True)}
    for size in SIZES:
        # Busy with such replies, the origin accepts so slowly that one of three proxies may get nothing.
        if size != "2MB":
            yield f"cpu {size}", plain, lookups(load.cpu, f"articles/{size}")
        yield f"saturated {size}", plain, one_by_one(partial(load.saturated, f"/v2/articles/{size}", args.seconds))
    for size in ["1KB", "38KB", "100KB"]:
        yield f"turns {size}", plain | bare, lookups(load.cpu_in_turns, f"articles/{size}")
    for size in ["38KB", "336KB"]:
        yield f"cpu h2 {size}", secure, lookups(load.cpu, f"articles/{size}", load=load.h2load)
    for size in ["1KB", "100KB"]:
        yield f"cpu hit {size}", caching, lookups(load.cpu, f"codes/{size}")
    for size in ["1KB", "38KB", "336KB"]:
        yield f"latency {size}", plain | bare, lookups(load.latency, f"articles/{size}")
    yield "latency beside", plain, lookups(load.beside_download, "articles/38KB")
    for work, proxies, path in [("1KB", plain, "articles"), ("38KB", plain, "articles"), ("hit 1KB", caching, "codes")]:
        count = partial(load.instructions, f"/v2/{path}/{work.split()[-1]}", args.seconds)
        yield f"instructions {work}", proxies, one_by_one(count)

    ours = partial(ours_with, {})
    key = {"clients.bench.key": servers.CLIENT_KEY}
    logged = partial(ours_with, key | {"log.access": "true", "log.format": "json"})
    yield "keys and log", {"with": logged, "without": ours}, lookups(load.cpu, "articles/1KB")
    credentials: Proxies = {"token": partial(issuer.with_a_token, folder, ours_with), "key": partial(ours_with, key)}
    yield "token", credentials, lookups(load.cpu, "articles/1KB")
    yield "token, hit", credentials, lookups(load.cpu, "codes/1KB")
    collector = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"https://127.0.0.1:{origin}", "OTEL_EXPORTER_OTLP_CERTIFICATE": "cert.pem"}
    traced = partial(servers.wme_proxy, binaries["wme-proxy"], folder, usual, variables=collector)
    yield "traces", {"with": traced, "without": ours}, lookups(load.cpu, "articles/1KB")

    def files(name: str, measure: Callable[[str, Start], Figures]) -> Callable[[Proxies], Results]:
        return lambda proxies: {proxy: measure(load.file_at(proxy, name), start) for proxy, start in proxies.items()}

    yield "10GB download", plain, files("huge", partial(transfer, HUGE))
    on_disk = builds({"downloads.cache_dir": "downloads"}) | {"nginx": caching["nginx"]}
    yield "cached file", on_disk, files("cached", cached_file)
    streamed = partial(transfer, (EVENTS - 10) * len(event(0)))
    alone: dict[str, Callable[[Start], Figures]] = {
        "slow download": slow_reader,
        "NDJSON events": partial(streamed, "/v2/articles"),
        # The most work for an event: it loses the field that the proxy added, and gains an id.
        "SSE events": partial(streamed, "/v2/wikidata?fields=article_body.html"),
        "idle": idle,
        "cleared cache": lambda _: cleared_cache(partial(ours_with, cores=ALL_CORES)),
        "quiet streams": lambda _: quiet_streams(folder, ours_with),
    }
    for work, measure in alone.items():
        yield work, {"wme-proxy": ours}, one_by_one(measure)


def report(work: str, rounds: list[Results]) -> None:
    """The medians, and the first proxy's ratio to each other one. Each round is compared within itself."""
    first = next(iter(rounds[0]))
    for name, figures in rounds[0].items():
        cells = []
        for figure in figures:
            cells.append(f"{statistics.median(results[name][figure] for results in rounds):9.2f} {figure}")
            if name != first:
                ratios = [results[first][figure] / results[name][figure] for results in rounds]
                cells.append(f"[{statistics.median(ratios):.3f}: {min(ratios):.2f} to {max(ratios):.2f}]")
        print(f"{work:20} {name:12}", *cells, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="of each measurement of lookups")
    parser.add_argument("--only", default="", help="a pattern that the name of the work must match")
    parser.add_argument("--against", type=Path, nargs="*", default=[], help="other builds to measure beside this one")
    parser.add_argument("--floor", action="store_true", help="also measure a relay that parses nothing")
    args = parser.parse_args()
    servers.release_binary()
    if args.floor:
        servers.relay_binary()
    os.sched_setaffinity(0, {servers.LOAD_CORE})
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    with tempfile.TemporaryDirectory() as name:
        prepare(Path(name))
        with servers.origin(Path(name)) as origin:
            for work, proxies, measure in cases(Path(name), origin.port, args):
                if re.search(args.only, work):
                    # Reversed every other round, so that no proxy always follows the same one.
                    orders = [proxies, dict(reversed(proxies.items()))]
                    report(work, [measure(orders[number % 2]) for number in range(args.rounds)])


if __name__ == "__main__":
    main()
