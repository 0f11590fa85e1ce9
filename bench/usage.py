#!/usr/bin/env python3
"""What it costs to keep a full month's counts for 100 and for 1,000 clients, in Redis and in a folder."""

import hashlib
import json
import subprocess
import time
from datetime import UTC, datetime
from itertools import product
from pathlib import Path

from rig import Rig, fetch, with_files_of
from servers import Server, free_port

APIS = ["metadata", "on_demand", "snapshots"]
FIGURES = ["requests", "counted", "bytes", "saved_requests", "upstream_bytes"]
SECONDS = 90
RATE = 5
TOKEN = "token-of-the-benchmark-admin"


def ask_redis(port: int, *words: str, commands: str = "") -> str:
    command = ["redis-cli", "-p", str(port), *words]
    return subprocess.run(command, input=commands, capture_output=True, text=True, check=True).stdout


def fill(rig: Rig, redis: Server | None, folder: Path, clients: int) -> str:
    """With 450 counters for each client, each of which is at 1,000. Returns their key in Redis."""
    names = [
        f"use/{day}/c{n}/{api}/{figure}" for day, n, api, figure in product(range(1, 31), range(clients), APIS, FIGURES)
    ]
    account = hashlib.sha256(f"sandbox\n{rig.settings['upstream.auth_url']}".encode()).hexdigest()[:12]
    month = f"{datetime.now(UTC):%Y-%m}"
    key = f"wme-proxy:{{{account}}}:usage:1:{month}"
    if redis is None:
        counts = dict.fromkeys(names, 1000)
        (folder / f"usage-{account}-{month}.json").write_text(json.dumps({"format": 1, "counts": counts}))
        return key
    start = f"HSET {key} "
    lines = (start + " 1000 ".join(names[at : at + 100]) + " 1000\n" for at in range(0, len(names), 100))
    ask_redis(redis.port, commands="".join(lines))
    ask_redis(redis.port, "CONFIG", "SET", "slowlog-log-slower-than", "200", "slowlog-max-len", "100000")
    ask_redis(redis.port, "SLOWLOG", "RESET")
    return key


def written(proxy: Server) -> int:
    """Bytes that it has caused to be written to the disk, in whole pages."""
    return int(Path(f"/proc/{proxy.pid}/io").read_text().split("\nwrite_bytes:")[1].split()[0])


def measure(clients: int, has_redis: bool) -> str:
    with with_files_of(1) as rig:
        redis, folder, admin = rig.add_redis() if has_redis else None, rig.own_folder(), free_port()
        key = fill(rig, redis, folder, clients)
        settings = {"state.dir": str(folder), "admin.listen": f"127.0.0.1:{admin}", "admin.token": TOKEN}
        for n in range(clients):
            settings |= {f"clients.c{n}.key": f"key-of-client-{n:06}", f"clients.c{n}.budget.on_demand": "100000"}
        proxy = rig.replica(settings)
        time.sleep(10)

        before = [proxy.cpu_seconds(), redis.cpu_seconds() if redis else written(proxy)]
        start = time.monotonic()
        for n in range(SECONDS * RATE):
            time.sleep(max(0, start + n / RATE - time.monotonic()))
            fetch(
                proxy.port,
                "GET",
                "/v2/articles/Earth",
                {"Authorization": f"Bearer key-of-client-{n * 37 % clients:06}"},
            )
        after = [proxy.cpu_seconds(), redis.cpu_seconds() if redis else written(proxy)]
        cpu, store = ((late - early) / (time.monotonic() - start) for early, late in zip(before, after, strict=True))

        start = time.monotonic()
        usage = json.loads(fetch(admin, "GET", "/admin/usage", {"Authorization": f"Bearer {TOKEN}"}))
        took = time.monotonic() - start
        is_whole = usage["total"]["requests"] == clients * 30 * len(APIS) * 1000 + SECONDS * RATE
        result = f"proxy {cpu:.1%} of a core, {proxy.megabytes():.0f} MB; usage in {took:.2f} s, whole: {is_whole}"
        if redis is None:
            return f"{store / 1e3:.0f} KB/s to the disk; {result}"
        size, start = ask_redis(redis.port, "HLEN", key), time.monotonic()
        ask_redis(redis.port, "UNLINK", key)
        while ask_redis(redis.port, "HLEN", key) != size and time.monotonic() - start < 120:
            time.sleep(0.1)
        result += f"; restored in {time.monotonic() - start:.1f} s"
        slowest = max(entry[2] for entry in json.loads(ask_redis(redis.port, "--json", "SLOWLOG", "GET", "-1")))
        return f"Redis {store:.1%} of a core, slowest command {slowest / 1e3:.1f} ms; {result}"


def main() -> None:
    for has_redis, clients in product([True, False], [100, 1000]):
        print(f"{clients:5} clients: {measure(clients, has_redis)}", flush=True)


if __name__ == "__main__":
    main()
