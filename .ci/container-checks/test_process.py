"""A restart with no help from systemd or a container's engine."""

import os
from unittest.mock import patch

from lab import BINARY, PASSWORD, UPSTREAM_TOML, Case, Traffic, background, status_of, until


class Process(Case):
    def test_lookups_are_answered_until_the_old_process_ends_and_then_by_the_new(self) -> None:
        settings = self.home / "proxy.toml"
        settings.write_text(f'server.drain = "3s"\nstate.dir = "state"{UPSTREAM_TOML}')
        self.enterContext(patch.dict(os.environ, WME_USERNAME="sandbox", WME_PASSWORD=PASSWORD))
        old = self.enterContext(background(BINARY, "--config", settings))
        until("it is ready", lambda: status_of("127.0.0.1:8080", "/readyz") == 200)
        with Traffic("127.0.0.1:8080") as traffic:
            old.terminate()
            traffic.await_answers()
            self.assertEqual(old.wait(30), 0)
            self.enterContext(background(BINARY, "--config", settings))
            traffic.await_answers()
        traffic.report("SIGTERM and a new process")
