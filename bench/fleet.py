#!/usr/bin/env python3
"""What the shared caches cost: a Redis hit, a bucket beside rclone, a takeover, and Redis's load from 20 replicas."""

import argparse
import http.client
import os
import shutil
import signal
import socket
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import pairwise

from rig import FILE, download, fetch, with_files_of
from servers import Server

GIB = 1 << 30
# Each one's size, and how many are looked up.
ARTICLES = {"38KB": (38_000, 2000), "336KB": (336_000, 1000), "2MB": (2_000_000, 200)}
REPLICAS = 20
CACHING = {"cache.on_demand_ttl": "1h", "cache.max_size": "1GiB"}


def connect(server: Server) -> closing[http.client.HTTPConnection]:
    return closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=60))


def latencies(replica: Server, targets: list[str], cache_status: str) -> list[float]:
    """In milliseconds, one request after another."""
    times = []
    with connect(replica) as connection:
        for target in targets:
            start = time.perf_counter()
            connection.request("GET", target)
            response = connection.getresponse()
            response.read()
            times.append((time.perf_counter() - start) * 1e3)
            if response.headers["cache-status"] != cache_status:
                raise SystemExit(f"{target} was {response.headers['cache-status']}, not {cache_status}")
    return times


def read(replica: Server, on_chunk: Callable[[int], None] = lambda _: None) -> str:
    """Reads the file whole, and gives its Cache-Status."""
    buffer = bytearray(1 << 20)
    with connect(replica) as connection:
        connection.request("GET", FILE)
        response = connection.getresponse()
        total = 0
        while count := response.readinto(buffer):
            total += count
            on_chunk(total)
        if total != int(response.headers["content-length"]):
            raise SystemExit("a download is incomplete")
        return str(response.headers["cache-status"])


def redis_hit() -> None:
    with with_files_of(GIB) as rig:
        rig.add_redis()
        origin = rig.add_articles({name: size for name, (size, _) in ARTICLES.items()})
        first, second = rig.replica(CACHING | origin), rig.replica(CACHING | origin)
        for name, (_, count) in ARTICLES.items():
            targets = [f"/v2/articles/{name}?number={number}" for number in range(count)]
            latencies(first, targets, "wme-proxy; fwd=miss; stored")
            for level, status in [("Redis", "wme-proxy; hit; detail=redis"), ("memory", "wme-proxy; hit")]:
                times = latencies(second, targets, status)
                median, p99 = statistics.median(times), statistics.quantiles(times, n=100)[98]
                print(f"{name:6} from {level:6} median {median:6.2f} ms, p99 {p99:6.2f} ms")


def bucket_hit() -> None:
    for size in [GIB, 8 * GIB]:
        with with_files_of(size) as rig:
            rig.add_redis()
            rig.add_bucket()
            for work, expected in [("fill", "fwd=miss; stored"), ("hit", "hit; detail=bucket")]:
                replica = rig.replica()
                start = time.monotonic()
                status, sent = read(replica), rig.counters()["bytes.storage"]
                if not status.endswith(expected) or sent > 1.05 * size:
                    raise SystemExit(f"the {work} was {status!r}, and storage has sent {sent:,} bytes")
                speed = size / (time.monotonic() - start) / 1e6
                cpu = replica.cpu_seconds() / size * 1e9
                print(f"{size // GIB} GiB {work:4} {speed:4.0f} MB/s, {cpu:.2f} CPU s/GB, peak {replica.megabytes():.0f} MB")


def rclone() -> None:
    """The same bytes, from the same storage to the same bucket."""
    with with_files_of(GIB) as rig:
        rig.add_bucket()
        with connect(rig.replica({"downloads.redirects": "pass", "downloads.cache_url": ""})) as connection:
            connection.request("GET", FILE)
            link = connection.getresponse().headers["location"]
        bucket = f":s3,provider=SeaweedFS,env_auth,no_check_bucket,endpoint='{rig.variables['AWS_ENDPOINT_URL']}':"
        command = [shutil.which("rclone") or "rclone", "--config", "", "copyurl", link, f"{bucket}cache/rclone"]
        start, before = time.monotonic(), os.times()
        subprocess.run(command, env=rig.variables, check=True)
        speed = GIB / (time.monotonic() - start) / 1e6
        cpu = (sum(os.times()[2:4]) - sum(before[2:4])) / GIB * 1e9
        print(f"1 GiB rclone {speed:4.0f} MB/s, {cpu:.2f} CPU s/GB")


def takeover() -> None:
    with with_files_of(GIB) as rig, ThreadPoolExecutor(1) as pool:
        rig.add_redis()
        rig.add_bucket()
        fetcher, other = (rig.replica({"downloads.connections": "1"}) for _ in range(2))
        pool.submit(read, fetcher)
        while not rig.counters().get("bytes.storage"):
            time.sleep(0.01)
        times = []

        def note(total: int) -> None:
            times.append(time.monotonic())
            if total == GIB // 4:
                os.kill(fetcher.pid, signal.SIGKILL)

        read(other, note)
        wait = max(later - earlier for earlier, later in pairwise(times))
        counters = rig.counters()
        again = (counters["bytes.storage"] - GIB) / 1e6
        print(f"the longest wait was {wait:.1f} s; {counters['counted.chunk']} counted, {again:.0f} MB sent again")


def commands(redis: Server, work: Callable[[], None]) -> str:
    """Counts by MONITOR, which tells the commands that are sent from those within scripts."""

    def count(lines: Iterable[bytes]) -> int:
        return sum(1 for line in lines if b" lua] " not in line)

    with socket.create_connection(("127.0.0.1", redis.port)) as connection, ThreadPoolExecutor(1) as pool:
        connection.sendall(b"MONITOR\r\n")
        counting = pool.submit(count, connection.makefile("rb"))
        start = time.monotonic()
        work()
        seconds = time.monotonic() - start
        connection.sendall(b"QUIT\r\n")
        each = counting.result() / REPLICAS
    return f"{each:5.0f} commands for each in {seconds:4.1f} s, {each / seconds:5.1f} a second"


def cpu_time(redis: Server, work: Callable[[], None]) -> str:
    start, before = time.monotonic(), redis.cpu_seconds()
    work()
    used = redis.cpu_seconds() - before
    return f"{used:.2f} s of Redis's CPU, {used / (time.monotonic() - start):.1%} of a core"


def twenty_replicas() -> None:
    """Twice, as MONITOR costs Redis more than the work does."""
    for measure in [commands, cpu_time]:
        load_redis(measure)


def load_redis(measure: Callable[[Server, Callable[[], None]], str]) -> None:
    with with_files_of(GIB) as rig:
        redis = rig.add_redis()
        rig.add_bucket()
        replicas = [rig.replica(CACHING) for _ in range(REPLICAS)]
        port = rig.balancer(replicas).port

        def look_up() -> None:
            targets = [f"/v2/articles/{number}" for number in range(100) for _ in replicas]
            with ThreadPoolExecutor(REPLICAS) as pool:
                list(pool.map(lambda target: fetch(port, "GET", target), targets))

        def get_the_file() -> None:
            with ThreadPoolExecutor(3) as pool:
                list(pool.map(lambda _: download(port, port, GIB), range(3)))

        time.sleep(3)
        works = {"idle": lambda: time.sleep(30), "lookups": look_up, "filling": get_the_file, "cached": get_the_file}
        for name, work in works.items():
            print(f"{name:8} {measure(redis, work)}")
            time.sleep(3)
        counters = rig.counters()
        print({name: counters[name] for name in ["login", "counted.ondemand", "counted.chunk", "bytes.storage"]})


PARTS = {"redis": redis_hit, "bucket": bucket_hit, "rclone": rclone, "takeover": takeover, "twenty": twenty_replicas}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    only = parser.parse_args().only
    for name, part in PARTS.items():
        if only in (None, name):
            part()


if __name__ == "__main__":
    main()
