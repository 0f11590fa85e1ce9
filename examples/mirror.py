#!/usr/bin/env python3
"""Keeps a copy of one wiki current in the SQLite file WIKI.db, through wme-proxy.

    [KEY=...] python3 mirror.py http://localhost:8080 enwiki_namespace_0

It loads a snapshot's chunks, catches up with the hourly batches, and then follows realtime. Each step is
committed with the place to go on from, so you can kill it at any time. It needs Python 3.11 and httpx.
"""

import json
import os
import re
import signal
import sqlite3
import sys
import tarfile
import tempfile
import time
from datetime import UTC, datetime, timedelta

import httpx

# The SDKs say that batches and events are kept for 48 hours. One is left as a margin.
KEPT = timedelta(hours=47)
# A guess. A snapshot is dated when it is finished, and lacks the changes that came while it was made.
SNAPSHOT_OVERLAP = timedelta(hours=6)
# A guess at how far an event's time in a batch can be from its time in the stream.
STREAM_OVERLAP = timedelta(minutes=10)

if not re.fullmatch(r"https?://\S+ \w+_namespace_\d+", " ".join(sys.argv[1:])):
    sys.exit(__doc__)
signal.signal(signal.SIGINT, signal.SIG_DFL)
url, wiki = sys.argv[1:]
auth = {"Authorization": f"Bearer {os.environ['KEY']}"} if os.environ.get("KEY") else {}
proxy = httpx.Client(base_url=url, headers=auth, timeout=120, follow_redirects=True)
db = sqlite3.connect(f"{wiki}.db")
db.executescript("""
    PRAGMA journal_mode = WAL;
    -- A deleted article keeps its row, with no JSON, so that an older event cannot bring it back.
    CREATE TABLE IF NOT EXISTS pages (name TEXT PRIMARY KEY, changed REAL, json TEXT);
    CREATE VIEW IF NOT EXISTS articles AS SELECT name, json FROM pages WHERE json IS NOT NULL;
    CREATE TABLE IF NOT EXISTS progress (key TEXT PRIMARY KEY, value TEXT);
""")


def progress(key: str) -> str:
    return str(dict(db.execute("SELECT key, value FROM progress")).get(key, ""))


def commit(**values: str | int) -> None:
    global wait
    wait = 5
    db.executemany("REPLACE INTO progress VALUES (?, ?)", values.items())
    db.commit()


def checked(reply: httpx.Response) -> httpx.Response:
    if reply.status_code == 410:  # The events since the last id have expired, and so have their batches.
        commit(event_id="", hour="")
    if reply.is_success:
        return reply
    message = f"{reply.status_code} for {reply.url.path}: {reply.read().decode(errors='replace')}"
    raise SystemExit(message) if reply.status_code in (400, 401, 403, 422) else httpx.HTTPError(message)


def date_of(path: str) -> datetime:
    return datetime.fromisoformat(checked(proxy.get(path)).json()["date_modified"])


def store(line: bytes) -> None:
    """Keeps an event unless a later one is known, so that repeats and disorder do no harm."""
    article = json.loads(line)
    if article["event"]["type"] != "visibility-change":  # That kind has no content.
        # The name is the key, since a move deletes the old name. In a delete it has underscores.
        name = article["name"].replace("_", " ")
        # A guess: this time orders an article's events. Versions cannot, as a delete makes no new one.
        changed = datetime.fromisoformat(article["event"]["date_created"]).timestamp()
        text = None if article["event"]["type"] == "delete" else line.decode().strip()
        update = "UPDATE SET changed = excluded.changed, json = excluded.json WHERE changed <= excluded.changed"
        db.execute(f"INSERT INTO pages VALUES (?, ?, ?) ON CONFLICT (name) DO {update}", [name, changed, text])


def load(path: str) -> None:
    print("loading", path, flush=True)
    with tempfile.TemporaryFile() as file, proxy.stream("GET", f"{path}/download") as reply:
        file.writelines(checked(reply).iter_bytes())
        file.seek(0)
        for member in (archive := tarfile.open(fileobj=file)):
            for line in archive.extractfile(member) or []:
                store(line)


def load_snapshot() -> None:
    snapshot = checked(proxy.get(f"/v2/snapshots/{wiki}")).json()
    made = datetime.fromisoformat(snapshot["date_modified"])
    first_hour = (made - SNAPSHOT_OVERLAP).replace(minute=0, second=0, microsecond=0)
    if datetime.now(UTC) - first_hour > KEPT:
        sys.exit(f"The snapshot of {made} is older than the batches. Wait for the next; free plans get one a month.")
    if progress("snapshot") != snapshot["version"]:
        db.execute("DELETE FROM pages")
        commit(snapshot=snapshot["version"], chunks=0)
    for chunk in snapshot["chunks"][int(progress("chunks")) :]:
        # A younger chunk is of the next snapshot, whose chunks hold other articles. The first check
        # saves a download, and the second finds a chunk that was replaced meanwhile.
        if date_of(path := f"/v2/snapshots/{wiki}/chunks/{chunk}") <= made:
            load(path)
        if date_of(path) > made:
            raise httpx.HTTPError("the snapshot is being replaced")
        commit(chunks=int(progress("chunks")) + 1)
    commit(snapshot="", hour=first_hour.isoformat())


def follow(since: datetime) -> None:
    """The proxy ends each event with an id that holds the whole position, and that overrides `since`."""
    project, namespace = wiki.split("_namespace_")
    wanted = {"is_part_of.identifier": project, "namespace.identifier": int(namespace)}
    body = {"since": since.isoformat(), "filters": [{"field": name, "value": wanted[name]} for name in wanted]}
    headers = {"Last-Event-ID": progress("event_id")} if progress("event_id") else {}
    print("following realtime", flush=True)
    with proxy.stream("POST", "/v2/articles", json=body, headers=headers) as reply:
        rest = b""
        for piece in checked(reply).iter_bytes():  # `iter_lines` would also split an article at U+0085.
            *lines, rest = (rest + piece).split(b"\n")
            for line in lines:
                if line.startswith(b"data:"):
                    store(line[5:])
                elif line.startswith(b"id:"):
                    commit(event_id=line[3:].decode().strip())
                elif not line and db.in_transaction:
                    sys.exit("An event has no id, so the place cannot be kept. Turn on the proxy's streams.resume.")
    raise httpx.HTTPError("the stream ended")


# `progress` has no hour until the snapshot is loaded, then the hour of the next batch, and at last an event id.
wait = 5  # Doubles with each failure in a row, since a download that fails may still be paid for.
while True:
    try:
        hour = datetime.fromisoformat(progress("hour") or "1970-01-01T00:00Z")
        batch = f"/v2/batches/{hour:%Y-%m-%d/%H}/{wiki}"
        if not progress("event_id") and datetime.now(UTC) - hour > KEPT:
            load_snapshot()
        elif not progress("event_id") and proxy.get(batch).status_code != 404:
            load(batch)
            commit(hour=(hour + timedelta(hours=1)).isoformat())
        else:  # From the first hour that has no batch yet, the stream has everything.
            follow(hour - STREAM_OVERLAP)
    except httpx.HTTPError as error:
        db.rollback()
        print(f"trying again in {wait} s:", error, file=sys.stderr, flush=True)
        time.sleep(wait)
        wait = min(wait * 2, 900)
