"""The commands of docs/deployment.md, as typed."""

import json
import os
import re
import secrets
from concurrent.futures import ThreadPoolExecutor

from lab import (
    EARTH,
    PASSWORD,
    SNAPSHOT,
    UPSTREAM_TOML,
    Case,
    Traffic,
    background,
    examples,
    logins,
    replace,
    run,
    status_of,
    until,
)

SERVICE, ADMIN = "127.0.0.1:8080", "127.0.0.1:9090"
CONTAINER = "wme-proxy-proxy-1"


def commands(*headings: str) -> str:
    return "".join(block for heading in headings for block in examples(heading))


class Docker(Case):
    def setUp(self) -> None:
        super().setUp()
        self.enterContext(background("podman", "system", "service", "--time=0", os.environ["DOCKER_HOST"]))
        self.addCleanup(run, "podman", "volume", "prune", "--force")
        self.addCleanup(run, "podman", "rm", "--all", "--force", "--time=0")
        until("Podman's socket", lambda: run("docker-compose", "ls"))
        self.secrets = self.home / "deploy/compose/secrets"
        settings = self.home / "deploy/compose/settings/proxy.toml"
        settings.write_text(settings.read_text().replace("your-username", "sandbox") + UPSTREAM_TOML)

    def replace_the_key(self) -> tuple[str, str]:
        old, new = (self.secrets / "client_key").read_text().strip(), secrets.token_hex(32)
        replace(self.secrets / "client_key", new)
        return old, new

    def warnings(self) -> list[str]:
        return list(json.loads(run("podman", "exec", CONTAINER, "wme-proxy", "admin", "status", "--json"))["warnings"])

    def test_the_demo_answers_its_first_request(self) -> None:
        self.assertIn('"Earth"', self.shell(commands("The demo")))

    def test_compose_serves_takes_up_a_replaced_key_and_stops(self) -> None:
        self.assertIn('"Earth"', self.shell(commands("Secrets", "Docker Compose")))
        old, new = self.replace_the_key()
        until("the new key works", lambda: status_of(SERVICE, key=new) == 200)
        self.assertEqual((status_of(SERVICE, key=old), self.warnings()), (401, []))
        self.shell("cd deploy/compose && docker compose stop")
        self.assertEqual(run("podman", "inspect", "--format={{.State.ExitCode}}", CONTAINER), "0\n")

    def test_a_setup_with_single_files_works_is_warned_and_can_be_changed_over(self) -> None:
        self.secrets.mkdir(mode=0o700)
        for name in ["admin_token", "state_key", "client_key"]:
            (self.secrets / name).write_text(secrets.token_hex(32))
        (self.secrets / "password").write_text(PASSWORD)
        self.shell("cd deploy/compose && docker compose up --wait")
        old, new = self.replace_the_key()
        until("the warning", self.warnings)
        self.assertIn("/run/secrets/client_key has been replaced", self.warnings()[0])
        self.assertEqual(status_of(SERVICE, key=old), 200)

        self.shell(commands("Secrets", "Docker Compose"))
        self.assertEqual((status_of(SERVICE, key=old), status_of(SERVICE, key=new), logins()), (401, 200, 1))

    def test_docker_run_shows_its_token_and_serves_lookups_during_a_restart(self) -> None:
        build, start, show_token = examples("Docker")
        key, section = re.findall(r"(?s)shown again:\n# +(\S+).*(\[clients.*)", self.shell(build))[0]
        (self.home / "settings").mkdir()
        # Longer than Docker waits by default.
        (self.home / "settings/proxy.toml").write_text(f'server.drain = "11s"{UPSTREAM_TOML}\n{section}')
        self.shell(f"export WME_USERNAME=sandbox WME_PASSWORD={PASSWORD}\n{start}")
        until("it is ready", lambda: status_of(ADMIN, "/readyz") == 200)
        self.assertEqual(status_of(ADMIN, "/admin/status", self.shell(show_token).strip()), 200)

        with Traffic(SERVICE, key) as traffic, ThreadPoolExecutor() as pool:
            restart = pool.submit(run, "docker", "restart", "wme-proxy")
            until("the drain", lambda: status_of(ADMIN, "/readyz") == 503)
            self.assertEqual([status_of(SERVICE, path, key) for path in [EARTH, SNAPSHOT]], [200, 503])
            restart.result()
            traffic.await_answers()
        traffic.report("docker restart")
        self.assertIn('"stopped"', self.shell("docker logs wme-proxy 2>&1"))
        self.assertEqual(logins(), 1)
