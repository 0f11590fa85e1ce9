#!/usr/bin/env python3
"""What a shared stream costs on one core: connections, delay, CPU, and memory for each reader."""

import argparse
import json
import resource
import subprocess

import servers
from rig import with_files_of

FORMATS = {"SSE": "text/event-stream", "NDJSON": "application/x-ndjson"}
# How many read, and the events' sizes. The second has those of a short, a usual and a long article.
LOADS = [(1000, [10_000]), (10, [38_000, 336_000, 1_845_000])]


def run(readers: int, sizes: list[int], accept: str, seconds: int) -> dict[str, float]:
    binary = servers.built("WME_READERS_BINARY", "examples/readers", "--example", "readers")
    with with_files_of(1) as rig:
        upstream = servers.free_port()
        settings = rig.settings | {"upstream.realtime_url": f"http://127.0.0.1:{upstream}"}
        with servers.wme_proxy(servers.release_binary(), rig.own_folder(), settings) as proxy:
            command = ["taskset", "-c", servers.LOAD_CORE, binary, proxy.port, upstream, readers, seconds, accept]
            output = subprocess.run(list(map(str, command + sizes)), check=True, stdout=subprocess.PIPE).stdout
            return dict(json.loads(output)) | {"cpu": proxy.cpu_seconds() / seconds, "MB": proxy.megabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=30)
    seconds = parser.parse_args().seconds
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    for readers, sizes in LOADS:
        for name, accept in FORMATS.items():
            alone = run(1, sizes, accept, seconds)
            many = run(readers, sizes, accept, seconds)
            each = (many["MB"] - alone["MB"]) * 1e3 / (readers - 1)
            print(
                f"{readers:4} {name:6} readers: {many['connections']} upstream; delay {many['p50']:.1f} ms at the"
                f" median, {many['p99']:.1f} at p99, {many['max']:.1f} at most; {many['cpu']:.0%} of a core;"
                f" {many['MB']:.0f} MB, {each:.0f} KB for each more than one",
                flush=True,
            )


if __name__ == "__main__":
    main()
