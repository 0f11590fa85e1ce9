"""Puts a proxy under a load of lookups, with wrk or h2load."""

import re
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass

import servers
from servers import Server

Figures = dict[str, float]
Start = Callable[[], AbstractContextManager[Server]]

MILLISECONDS = {"us": 1e-3, "ms": 1, "s": 1e3}


@dataclass
class Run:
    requests: int
    median_ms: float
    p99_ms: float


def output(command: list[str]) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def wrk(proxy: Server, path: str, connections: int, seconds: int) -> Run:
    # The bare relay adds no token, so its caller sends one.
    header = f"Authorization: Bearer {servers.TOKEN if proxy.is_bare else proxy.credential}"
    options = ["-t1", f"-c{connections}", f"-d{seconds}", "--latency", "--timeout=10s", "-H", header]
    report = output(["wrk", *options, f"http://127.0.0.1:{proxy.port}{path}"])
    time = r"\s+([\d.]+)(us|ms|s)"
    found = re.search(rf" 50%{time}.* 99%{time}.*?(\d+) requests in", report, re.S)
    if not found or found[5] == "0" or "Non-2xx" in report or "Socket errors" in report:
        raise SystemExit(f"requests failed:\n{report}")
    return Run(int(found[5]), float(found[1]) * MILLISECONDS[found[2]], float(found[3]) * MILLISECONDS[found[4]])


def h2load(proxy: Server, path: str, seconds: int) -> int:
    """The number of replies, to 4 connections with 8 requests each."""
    options = ["-t1", "-c4", "-m8", f"-D{seconds}", "--tls13-ciphers=TLS_AES_128_GCM_SHA256"]
    report = output(["h2load", *options, f"https://127.0.0.1:{proxy.port}{path}"])
    found = re.search(r"protocol: h2\n.* (\d+) succeeded, 0 failed.* 0 3xx, 0 4xx, 0 5xx", report, re.S)
    if not found:
        raise SystemExit(f"requests failed:\n{report}")
    return int(found[1])


def many_callers(start: Start, path: str, seconds: int) -> Figures:
    with start() as proxy:
        wrk(proxy, path, 32, 1)
        before = proxy.cpu_seconds()
        run = wrk(proxy, path, 32, seconds)
        return {
            "CPU µs/request": (proxy.cpu_seconds() - before) / run.requests * 1e6,
            "requests/s": run.requests / seconds,
            "p99 ms": run.p99_ms,
            "peak MB": proxy.megabytes(),
        }


def side_by_side(start: Start, baseline: Start, path: str, seconds: int) -> Figures:
    """Both at once on one core, as the machine's speed drifts by more than they differ."""

    def cost(proxy: Server) -> float:
        wrk(proxy, path, 32, 1)
        before = proxy.cpu_seconds()
        run = wrk(proxy, path, 32, seconds)
        return (proxy.cpu_seconds() - before) / run.requests

    with start() as first, baseline() as second, ThreadPoolExecutor(2) as threads:
        measured, usual = threads.map(cost, [first, second])
    return {"times the baseline's CPU": measured / usual}


def http2(start: Start, path: str, seconds: int) -> Figures:
    with start() as proxy:
        h2load(proxy, path, 1)
        before = proxy.cpu_seconds()
        requests = h2load(proxy, path, seconds)
        return {
            "CPU µs/request": (proxy.cpu_seconds() - before) / requests * 1e6,
            "requests/s": requests / seconds,
            "peak MB": proxy.megabytes(),
        }


def latency(proxy: Server, path: str, seconds: int) -> Figures:
    wrk(proxy, path, 1, 1)
    run = wrk(proxy, path, 1, seconds)
    return {"median µs": run.median_ms * 1e3, "p99 µs": run.p99_ms * 1e3}


def one_caller(start: Start, path: str, seconds: int) -> Figures:
    with start() as proxy:
        return latency(proxy, path, seconds)


def beside_download(download: str, start: Start, path: str, seconds: int) -> Figures:
    """One caller, while another downloads at the origin's pace."""
    with start() as proxy:
        command = ["curl", "--silent", "--fail", "--noproxy", "*", f"http://127.0.0.1:{proxy.port}{download}"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as curl:
            try:
                figures = latency(proxy, path, seconds)
                if curl.poll() is not None:
                    raise SystemExit("the download ended early")
                return figures
            finally:
                curl.kill()
