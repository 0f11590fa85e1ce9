"""Makes a token like a Kubernetes pod's, and a proxy that takes it."""

import base64
import json
import subprocess
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

from servers import Server

ISSUER = "https://kubernetes.default.svc.cluster.local"
SUBJECT = "system:serviceaccount:my-services:search"
KEY_ID = "k" * 43


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def openssl(folder: Path, arguments: str, given: str = "") -> bytes:
    command = ["openssl", *arguments.split()]
    return subprocess.run(command, cwd=folder, input=given.encode(), check=True, capture_output=True).stdout


def issue(folder: Path) -> str:
    """Returns a token of about 1.1 KB, and writes its key to `jwks.json`."""
    openssl(folder, "genrsa -out issuer.pem 2048")
    modulus = bytes.fromhex(openssl(folder, "rsa -in issuer.pem -noout -modulus").decode().split("=")[1])
    key = {"kty": "RSA", "kid": KEY_ID, "n": encode(modulus), "e": "AQAB"}
    (folder / "jwks.json").write_text(json.dumps({"keys": [key]}))
    now = int(time.time())
    names = {"node": "worker-1", "pod": "search-5d9c7b8f6d-x2x7q", "serviceaccount": "search"}
    objects = {kind: {"name": name, "uid": str(uuid.uuid4())} for kind, name in names.items()}
    claims = {
        "aud": ["wme-proxy"],
        "exp": now + 3600,
        "iat": now,
        "iss": ISSUER,
        "jti": str(uuid.uuid4()),
        "kubernetes.io": {"namespace": "my-services", **objects},
        "nbf": now,
        "sub": SUBJECT,
    }
    parts = [json.dumps(part, separators=(",", ":")) for part in [{"alg": "RS256", "kid": KEY_ID}, claims]]
    message = ".".join(encode(part.encode()) for part in parts)
    return f"{message}.{encode(openssl(folder, 'dgst -sha256 -sign issuer.pem', message))}"


@contextmanager
def with_a_token(folder: Path, start: Callable[[dict[str, str]], AbstractContextManager[Server]]) -> Iterator[Server]:
    token = issue(folder)
    settings = {
        "issuers.cluster.url": ISSUER,
        "issuers.cluster.audience": "wme-proxy",
        "issuers.cluster.jwks_file": "jwks.json",
        "clients.bench.issuer": "cluster",
        "clients.bench.subject": SUBJECT,
    }
    with start(settings) as proxy:
        yield replace(proxy, credential=token)
