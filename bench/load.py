"""Puts proxies under a load of lookups.

A machine's speed drifts by more than good proxies differ. So they run at the same time, or in very short turns.
"""

import os
import re
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import servers
from servers import Server

Figures = dict[str, float]
Start = Callable[[], AbstractContextManager[Server]]
Proxies = dict[str, Start]
Results = dict[str, Figures]

TURN = 50
MILLISECONDS = {"us": 1e-3, "ms": 1, "s": 1e3}


@dataclass
class Run:
    requests: int
    p99_ms: float = 0


def output(command: list[str]) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def wrk(proxy: Server, path: str, seconds: int) -> Run:
    """32 connections."""
    options = ["-t1", "-c32", f"-d{seconds}", "--latency", "--timeout=10s", "-H", proxy.header()]
    report = output(["wrk", *options, f"http://127.0.0.1:{proxy.port}{path}"])
    found = re.search(r" 99%\s+([\d.]+)(us|ms|s).*?(\d+) requests in", report, re.S)
    if not found or found[3] == "0" or "Non-2xx" in report or "Socket errors" in report:
        raise SystemExit(f"requests failed:\n{report}")
    return Run(int(found[3]), float(found[1]) * MILLISECONDS[found[2]])


def h2load(proxy: Server, path: str, seconds: int) -> Run:
    """4 connections with 8 requests each."""
    options = ["-t1", "-c4", "-m8", f"-D{seconds}", "--tls13-ciphers=TLS_AES_128_GCM_SHA256"]
    report = output(["h2load", *options, f"https://127.0.0.1:{proxy.port}{path}"])
    found = re.search(r"protocol: h2\n.* (\d+) succeeded, 0 failed.* 0 3xx, 0 4xx, 0 5xx", report, re.S)
    if not found:
        raise SystemExit(f"requests failed:\n{report}")
    return Run(int(found[1]))


@contextmanager
def started(proxies: Proxies) -> Iterator[list[Server]]:
    with ExitStack() as held:
        yield [held.enter_context(start()) for start in proxies.values()]


def cpu(proxies: Proxies, path: str, seconds: int, load: Callable[[Server, str, int], Run] = wrk) -> Results:
    """All at once on one core."""

    def cost(proxy: Server, seconds: int) -> Figures:
        before = proxy.cpu_seconds()
        requests = load(proxy, path, seconds).requests
        return {"CPU µs/request": (proxy.cpu_seconds() - before) / requests * 1e6}

    with started(proxies) as running, ThreadPoolExecutor(len(proxies)) as threads:
        list(threads.map(lambda proxy: cost(proxy, 1), running))
        return dict(zip(proxies, threads.map(lambda proxy: cost(proxy, seconds), running), strict=True))


def saturated(path: str, seconds: int, start: Start) -> Figures:
    """With the core to itself."""
    with start() as proxy:
        wrk(proxy, path, 1)
        before = proxy.cpu_seconds()
        run = wrk(proxy, path, seconds)
        return {
            "p99 ms": run.p99_ms,
            "peak MB": proxy.megabytes(),
            "CPU µs/request": (proxy.cpu_seconds() - before) / run.requests * 1e6,
        }


def instructions(path: str, seconds: int, start: Start) -> Figures:
    """Those outside the kernel, by callgrind. The dump stays in $CALLGRIND_OUT, if that is set."""
    with tempfile.TemporaryDirectory() as folder:
        dump = Path(os.environ.get("CALLGRIND_OUT", folder)) / "callgrind"
        wrapped = servers.WRAPPER.set(("valgrind", "--tool=callgrind", f"--callgrind-out-file={dump}.%p"))
        with start() as proxy:
            servers.WRAPPER.reset(wrapped)
            wrk(proxy, path, 3)
            output(["callgrind_control", "--zero", str(proxy.pid)])
            requests = wrk(proxy, path, seconds).requests
            output(["callgrind_control", "--dump", str(proxy.pid)])
        total = Path(f"{dump}.{proxy.pid}.1").read_text().split("summary:")[1].split()[0]
    return {"instructions/request": int(total) / requests}


class Caller:
    """One connection, with one request at a time."""

    buffer = bytearray(1 << 20)

    def __init__(self, proxy: Server, path: str) -> None:
        self.request = f"GET {path} HTTP/1.1\r\nHost: bench\r\n{proxy.header()}\r\n\r\n".encode()
        self.socket = socket.create_connection(("127.0.0.1", proxy.port))
        self.times: list[int] = []

    def send(self) -> int:
        """The time in nanoseconds."""
        began = time.perf_counter_ns()
        self.socket.send(self.request)
        return began

    def receive(self) -> int:
        """The time of the last byte."""
        received = self.socket.recv_into(self.buffer)
        ended = time.perf_counter_ns()
        head = re.match(rb"(?is)HTTP/1.1 200.*?content-length: (\d+).*?\r\n\r\n", self.buffer[: min(received, 1000)])
        if not head:
            raise SystemExit("a request failed")
        left = head.end() + int(head[1]) - received
        while left:
            if not (received := self.socket.recv_into(self.buffer)):
                raise SystemExit("a reply was cut short")
            left, ended = left - received, time.perf_counter_ns()
        return ended

    def take_turn(self) -> None:
        """The first few requests only warm the processor's caches."""
        for number in range(TURN):
            began = self.send()
            ended = self.receive()
            if number >= TURN // 5:
                self.times.append(ended - began)

    def close(self) -> None:
        self.socket.close()

    def figures(self) -> Figures:
        self.close()
        return {"median µs": statistics.median(self.times) / 1e3}


def take_turns(callers: list[Caller], seconds: float) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        for caller in callers:
            caller.take_turn()


def cpu_in_turns(proxies: Proxies, path: str, seconds: int) -> Results:
    """Each in turn gets ten bursts of 32 requests. That is finer than wrk, whose bursts vary with the scheduler."""

    def take_turn(callers: list[Caller]) -> None:
        for _ in range(10):
            for caller in callers:
                caller.send()
            for caller in callers:
                caller.receive()

    with started(proxies) as running, ExitStack() as held:
        crowds = [[held.enter_context(closing(Caller(proxy, path))) for _ in range(32)] for proxy in running]
        for crowd in crowds * 3:
            take_turn(crowd)
        before, requests, end = [proxy.cpu_seconds() for proxy in running], 0, time.monotonic() + seconds
        while time.monotonic() < end:
            requests += 320
            for crowd in crowds:
                take_turn(crowd)
        costs = [(proxy.cpu_seconds() - start) / requests * 1e6 for proxy, start in zip(running, before, strict=True)]
        return {name: {"CPU µs/request": cost} for name, cost in zip(proxies, costs, strict=True)}


def latency(proxies: Proxies, path: str, seconds: int) -> Results:
    with started(proxies) as running:
        callers = [Caller(proxy, path) for proxy in running]
        take_turns(callers, seconds)
        return {name: caller.figures() for name, caller in zip(proxies, callers, strict=True)}


def file_at(proxy: str, file: str) -> str:
    """The peers do not follow redirects, so they are sent straight to the file."""
    return f"/{file}" if proxy in ("nginx", "HAProxy") else f"/v2/snapshots/{file}/download"


def beside_download(proxies: Proxies, path: str, seconds: int) -> Results:
    """In its turn, each proxy also relays a download at the origin's pace."""
    with started(proxies) as running:
        callers = [Caller(proxy, path) for proxy in running]
        for _ in range(seconds * 3):
            for name, proxy, caller in zip(proxies, running, callers, strict=True):
                file = file_at(name, "paced")
                command = ["curl", "--silent", "--fail", "--noproxy", "*", f"http://127.0.0.1:{proxy.port}{file}"]
                with subprocess.Popen(command, stdout=subprocess.DEVNULL) as curl:
                    try:
                        # The origin sends its first second's worth at once.
                        time.sleep(0.3)
                        take_turns([caller], 0.2)
                        if curl.poll() is not None:
                            raise SystemExit("the download ended early")
                    finally:
                        curl.kill()
        return {name: caller.figures() for name, caller in zip(proxies, callers, strict=True)}
