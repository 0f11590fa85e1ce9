"""Starts the benchmark's origin and proxies on loopback, and reads their CPU time and memory."""

import functools
import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROXY_CORE, LOAD_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
TOKEN = "t" * 1024
CLIENT_KEY = "key-of-the-benchmark-client"
# A command that the servers are started under.
WRAPPER: ContextVar[tuple[str, ...]] = ContextVar("wrapper", default=())


@functools.cache
def built(variable: str, output: str, *target: str) -> Path:
    """The binary that the environment variable names, or else a fresh release build."""
    if given := os.environ.get(variable):
        return Path(given).resolve()
    subprocess.run(["cargo", "build", "--release", "--locked", *target], cwd=ROOT, check=True)
    return ROOT / "target/release" / output


def release_binary() -> Path:
    return built("WME_PROXY_BINARY", "wme-proxy")


def relay_binary() -> Path:
    return built("WME_RELAY_BINARY", "examples/relay", "--example", "relay")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@dataclass
class Server:
    pid: int
    port: int
    is_bare: bool = False
    credential: str = CLIENT_KEY

    def cpu_seconds(self) -> float:
        """By Linux's clock for this process, as /proc rounds to 10 ms."""
        return time.clock_gettime(~self.pid << 3 | 2)

    def header(self) -> str:
        """The bare relay adds no token, so its caller sends one."""
        return f"Authorization: Bearer {TOKEN if self.is_bare else self.credential}"

    def megabytes(self, figure: str = "VmHWM") -> float:
        """The peak resident memory, or with `VmRSS` the present."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split(f"{figure}:")[1].split()[0]) * 1024 / 1e6


@contextmanager
def running(
    command: list[str], folder: Path, port: int, core: int | str | None, variables: dict[str, str] | None = None
) -> Iterator[Server]:
    log = folder / f"{port}.log"
    with log.open("wb") as output:
        pinned = command if core is None else ["taskset", "-c", str(core), *WRAPPER.get(), *command]
        environment = {"PATH": os.environ["PATH"] + ":/usr/sbin"} | (variables or {})
        process = subprocess.Popen(pinned, cwd=folder, env=environment, stdout=output, stderr=output)
    try:
        for _ in range(1500):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.02)
        else:
            raise SystemExit(f"{command[0]} did not start:\n{log.read_text()}")
        yield Server(process.pid, port)
    finally:
        process.kill()
        process.wait()
        log.unlink()


@contextmanager
def nginx(folder: Path, core: int | None, outer: str, server: str) -> Iterator[Server]:
    """`server` may use PORT."""
    port = free_port()
    temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    (folder / f"{port}.conf").write_text(f"""
        daemon off; master_process off; pid {port}.pid; error_log stderr;
        events {{ worker_connections 1024; }}
        http {{
            {"".join(f"{name}_temp_path temp;" for name in temporary)}
            access_log off; keepalive_requests 100000000; sendfile on; open_file_cache max=100;
            {outer}
            server {{ {server.replace("PORT", str(port))} }}
        }}""")
    command = ["nginx", "-e", "stderr", "-p", str(folder), "-c", f"{port}.conf"]
    with running(command, folder, port, core) as started:
        yield started


@contextmanager
def origin(folder: Path) -> Iterator[Server]:
    """Serves the files in `www` under any /v2/ path, to callers with the token."""
    tokens = json.dumps({"access_token": TOKEN, "refresh_token": "r", "expires_in": 86400})
    server = f"""
        listen 127.0.0.1:PORT ssl; root www; default_type application/json; output_buffers 2 256k;
        ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3;
        ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
        location = /v1/login {{ return 200 '{tokens}'; }}
        location = /v1/traces {{ client_max_body_size 0; return 200; }}
        location = /v1/get-user {{ return 200 '{{}}'; }}
        location = /v2/articles {{ default_type application/x-ndjson; alias www/ndjson; }}
        location = /v2/wikidata {{ error_page 405 =200 /sse; return 405; }}
        location = /sse {{ default_type text/event-stream; }}
        location = /v2/snapshots/huge/download {{ return 307 https://127.0.0.1:PORT/huge; }}
        location = /v2/snapshots/paced/download {{ return 307 https://127.0.0.1:PORT/paced; }}
        location = /paced {{ alias www/huge; limit_rate 120m; sendfile_max_chunk 256k; }}
        location = /v2/snapshots/cached/download {{
            if ($request_method = HEAD) {{ rewrite ^ /cached last; }}
            return 307 https://127.0.0.1:PORT/cached;
        }}
        location ~ ^/v2/\\w+/(\\w+)$ {{
            if ($http_authorization != "Bearer {TOKEN}") {{ return 401; }}
            try_files /$1 =404;
        }}"""
    with nginx(folder, LOAD_CORE, "", server) as started:
        yield started


@contextmanager
def nginx_proxy(folder: Path, upstream: int, cache: bool = False, tls: bool = False) -> Iterator[Server]:
    outer = f"""
        upstream origin {{ server 127.0.0.1:{upstream}; keepalive 64; keepalive_requests 100000000; }}
        proxy_cache_path cache keys_zone=cache:1m;"""
    # nginx cannot cache without buffering.
    mode = "proxy_cache cache; proxy_cache_valid 1h;" if cache else "proxy_buffering off;"
    secure = "ssl http2; ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3"
    server = f"""
        listen 127.0.0.1:PORT {secure if tls else ""};
        location / {{
            proxy_pass https://origin; proxy_http_version 1.1; {mode}
            proxy_set_header Connection ""; proxy_set_header Authorization "Bearer {TOKEN}";
            proxy_ssl_protocols TLSv1.3; proxy_ssl_verify on; proxy_ssl_name localhost;
            proxy_ssl_trusted_certificate cert.pem;
            proxy_buffer_size 256k; proxy_buffers 4 256k;
        }}"""
    with nginx(folder, PROXY_CORE, outer, server) as started:
        yield started


@contextmanager
def haproxy(folder: Path, upstream: int, tls: bool = False) -> Iterator[Server]:
    port = free_port()
    (folder / "haproxy.cfg").write_text(f"""
        global
            nbthread 1
            maxconn 256
            tune.bufsize 262144
            tune.maxrewrite 4096
        listen proxy
            mode http
            bind 127.0.0.1:{port} {"ssl crt both.pem alpn h2" if tls else ""}
            timeout connect 10s
            timeout client 60s
            timeout server 60s
            http-reuse always
            http-request set-header Authorization "Bearer {TOKEN}"
            server origin 127.0.0.1:{upstream} ssl ssl-min-ver TLSv1.3 verify required ca-file cert.pem
""")
    with running(["haproxy", "-db", "-f", "haproxy.cfg"], folder, port, PROXY_CORE) as started:
        yield started


@contextmanager
def relay(folder: Path, upstream: int) -> Iterator[Server]:
    port = free_port()
    with running([str(relay_binary()), str(port), str(upstream), "cert.pem"], folder, port, PROXY_CORE) as started:
        yield Server(started.pid, port, is_bare=True)


@contextmanager
def wme_proxy(
    binary: Path,
    folder: Path,
    settings: dict[str, str],
    core: int | str | None = PROXY_CORE,
    variables: dict[str, str] | None = None,
) -> Iterator[Server]:
    port = free_port()
    settings = {
        "account.username": "sandbox",
        "account.password": "sandbox-password",
        "server.listen": f"127.0.0.1:{port}",
        "admin.listen": "127.0.0.1:0",
        "state.dir": f"state-{port}",
        "log.access": "false",
    } | settings
    (folder / f"{port}.toml").write_text("".join(f'{key} = "{value}"\n' for key, value in settings.items()))
    with running([str(binary), "--config", f"{port}.toml"], folder, port, core, variables) as started:
        yield started
