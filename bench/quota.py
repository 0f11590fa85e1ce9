#!/usr/bin/env python3
"""What three services cost when each downloads 1 GiB as the Python SDK does, against the sandbox."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from rig import Rig, download, with_files_of

SIZE = 1 << 30
SERVICES = 3


def three_replicas(rig: Rig) -> int:
    rig.add_redis()
    return rig.balancer([rig.replica() for _ in range(3)]).port


def three_replicas_with_a_bucket(rig: Rig) -> int:
    rig.add_bucket()
    return three_replicas(rig)


# Each gives the port that the services use, and has the most that it may cost: requests and bytes.
WAYS: dict[str, tuple[Callable[[Rig], int] | None, tuple[int, float] | None]] = {
    "direct": (None, None),
    "one proxy": (lambda rig: rig.replica().port, None),
    "one proxy with cache_dir": (lambda rig: rig.replica({"downloads.cache_dir": "cache"}).port, (1, 1.02 * SIZE)),
    "three replicas": (three_replicas, None),
    "three replicas with cache_url": (three_replicas_with_a_bucket, (1, 1.02 * SIZE)),
}


def main() -> None:
    too_dear = []
    for way, (start, most) in WAYS.items():
        with with_files_of(SIZE) as rig:
            port = start(rig) if start else None
            with ThreadPoolExecutor(SERVICES) as pool:
                services = [pool.submit(download, port or rig.auth, port or rig.api, SIZE) for _ in range(SERVICES)]
            for service in services:
                service.result()
            counters = rig.counters()
        counted, sent = counters["counted.chunk"], counters["bytes.storage"]
        print(f"{way:30} {counted:4} counted requests {sent:14,} bytes, {sent / SIZE:.3f} GiB", flush=True)
        if most and (counted > most[0] or sent > most[1]):
            too_dear.append(way)
    if too_dear:
        raise SystemExit(f"over one counted request or 1.02 GiB: {', '.join(too_dear)}")


if __name__ == "__main__":
    main()
