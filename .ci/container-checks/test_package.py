"""The package's life under a real systemd, by the steps of docs/deployment.md."""

import os
import signal
import subprocess
import tempfile
from pathlib import Path

from lab import (
    BINARY,
    LAB,
    PASSWORD,
    SNAPSHOT,
    UPSTREAM_TOML,
    Case,
    Failed,
    Traffic,
    ask,
    logins,
    run,
    status_of,
    until,
)

SERVICE = "127.0.0.1:8080"
INSTALL = "apt-get install --reinstall --yes --no-install-recommends /dist/wme-proxy_*.deb"
# Nothing in the machine is to touch what it shares with its host.
MASKED = "systemd-sysctl systemd-binfmt systemd-modules-load systemd-random-seed systemd-pstore console-getty"


class Package(Case):
    def setUp(self) -> None:
        super().setUp()
        self.root = Path(tempfile.mkdtemp(dir=LAB))
        self.addCleanup(run, "rm", "-rf", self.root)
        run("tar", "-xf", os.environ["DEBIAN"], "-C", self.root)
        run("systemctl", "--root", self.root, "--quiet", "mask", *MASKED.split())
        (self.root / "etc/hosts").write_text("127.0.0.1 localhost\n")
        self.settings = self.root / "etc/wme-proxy/proxy.toml"
        self.credentials = self.root / "etc/wme-proxy/credentials"
        self.boot()

    def boot(self) -> None:
        options = "--quiet --boot --register=no --keep-unit --console=passive --link-journal=no --resolv-conf=off"
        places = [f"--directory={self.root}", f"--bind-ro={LAB}/dist:/dist", "--machine=lab"]
        with (self.home / "nspawn.log").open("w") as log:
            command = ["systemd-nspawn", *options.split(), *places]
            nspawn = self.enterContext(subprocess.Popen(command, stdout=log, stderr=log))
        find_leader = ["pgrep", "-P", str(nspawn.pid), "-x", "systemd"]
        until("systemd runs", lambda: nspawn.poll() is not None or run(*find_leader))
        self.assertIsNone(nspawn.poll(), (self.home / "nspawn.log").read_text())
        self.leader = int(run(*find_leader))
        self.addCleanup(os.kill, self.leader, signal.SIGRTMIN + 4)
        until("the machine is up", lambda: self.inside("systemctl is-system-running --wait"))

    def inside(self, script: str) -> str:
        enter = ["nsenter", "--target", str(self.leader), "--all", "env", "-i", "HOME=/root"]
        return run(*enter, "PATH=/usr/local/bin:/usr/sbin:/usr/bin", "sh", "-ec", script)

    def refused(self, script: str, words: str) -> None:
        with self.assertRaisesRegex(Failed, words):
            self.inside(f"{script} || {{ journalctl -u wme-proxy -n 5; exit 1; }}")

    def edit(self, old: str, new: str) -> None:
        self.assertIn(old, self.settings.read_text())
        self.settings.write_text(self.settings.read_text().replace(old, new))

    def configure(self) -> None:
        self.settings.write_text(self.settings.read_text() + UPSTREAM_TOML)
        self.edit('# username = "me"', 'username = "sandbox"')
        self.edit("[server]", '[server]\ndrain = "3s"')
        # A system call that the unit forbids is to end the service, not only to fail.
        drop_in = self.root / "etc/systemd/system/wme-proxy.service.d/strict.conf"
        drop_in.parent.mkdir()
        drop_in.write_text("[Service]\nSystemCallErrorNumber=\nRestart=no\n")
        self.inside("systemctl daemon-reload")

    def start(self) -> None:
        (self.credentials / "account.password").write_text(f"{PASSWORD}\n")
        self.inside("systemctl enable --quiet --now wme-proxy")
        self.assertEqual(self.inside("wme-proxy health"), "ready\n")

    def install_and_start(self) -> None:
        self.inside(INSTALL)
        self.configure()
        self.start()

    def pid(self) -> str:
        return self.inside("systemctl show -P MainPID wme-proxy").strip()

    def test_it_starts_reloads_and_goes(self) -> None:
        self.inside(INSTALL)
        self.refused("systemctl is-enabled wme-proxy", "disabled")
        self.configure()
        self.refused("systemctl start wme-proxy", "names an empty file")
        self.start()
        for user in ["nobody", "wme-proxy"]:
            self.refused(f"runuser -u {user} -- cat /etc/wme-proxy/credentials/account.password", "denied")

        key = self.inside("wme-proxy key search --append /etc/wme-proxy/proxy.toml").strip()
        self.inside("systemctl reload wme-proxy")
        self.assertEqual([status_of(SERVICE), status_of(SERVICE, key=key)], [401, 200])
        self.edit("[admin]", "[admin]\nlisen = 1")
        self.refused("systemctl reload wme-proxy", "did you mean")
        self.edit("lisen = 1", "")
        self.refused("chmod g-r /etc/wme-proxy/proxy.toml; systemctl reload wme-proxy", "not applied")
        self.settings.chmod(0o640)
        self.edit("# cache_dir", "min_free = 0\ncache_dir")
        self.refused("systemctl reload wme-proxy", "need a restart: downloads.cache_dir")
        self.inside("openssl rand -hex 32 >/etc/wme-proxy/credentials/state.key")
        self.refused("systemctl reload wme-proxy", "credentials need a restart")

        self.inside("systemctl restart wme-proxy")
        self.inside(f"printf '%s\\n' {PASSWORD} An0ther-password! | wme-proxy admin change-password")
        (self.credentials / "account.password").write_text("An0ther-password!")
        with ask(SERVICE, SNAPSHOT, key) as download:
            self.assertEqual(len(download.read(1 << 20)), 1 << 20)
        until("the download is cached", lambda: list(self.root.glob("var/cache/wme-proxy/*.data")))
        self.assertRegex(self.inside("wme-proxy check --online"), r"(?m)^state.key_file")
        self.inside("systemctl stop wme-proxy")
        self.assertEqual(self.inside("systemctl show -P Result wme-proxy"), "success\n")
        self.assertRaises(ConnectionRefusedError, status_of, SERVICE)
        self.assertEqual(self.inside("find /var/lib/wme-proxy /var/cache/wme-proxy ! -user wme-proxy"), "")

        kept = "cat /etc/wme-proxy/proxy.toml /etc/wme-proxy/credentials/* /var/lib/wme-proxy/account-*.json"
        before = self.inside(kept)
        self.inside(f"{INSTALL}; dpkg --remove wme-proxy")
        self.assertEqual(self.inside(kept), before)
        self.inside("dpkg --purge wme-proxy; rm -r /etc/systemd/system/wme-proxy.service.d")
        self.assertEqual(self.inside("find /etc /var/lib /var/cache /usr -name 'wme-proxy*'"), "")

    def test_the_check_and_the_service_read_the_credentials_alike(self) -> None:
        self.install_and_start()
        (self.credentials / "old").mkdir()
        for stray in ["old/account.password", "account.password.bak", "account.password~", "environment.old"]:
            (self.credentials / stray).write_text("wrong")
        (self.credentials / "environment").write_text("WME_PROXY__UPSTREAM__RATE=7\nSSL_CERT_DIR=/etc/ssl/certs\n")
        listing = self.inside("wme-proxy check")
        self.assertIn('upstream.rate = "7"', listing)
        self.assertIn("old/account.password is not used", listing)
        self.inside("systemctl restart wme-proxy")
        self.assertIn("old_account.password is not used", self.inside("wme-proxy admin status"))
        self.assertIn("SSL_CERT_DIR=", self.inside(f"cat /proc/{self.pid()}/environ"))

        (self.credentials / "account.pasword").write_text(PASSWORD)
        self.refused("wme-proxy check", "unknown setting account.pasword")
        self.refused("systemctl restart wme-proxy", "unknown setting account.pasword")
        self.assertRaises(ConnectionRefusedError, status_of, SERVICE)

    def test_no_lookup_fails_in_a_restart_or_an_upgrade(self) -> None:
        self.install_and_start()
        for what, command in [("systemctl restart", "systemctl restart wme-proxy"), ("apt install", INSTALL)]:
            old = self.pid()
            with Traffic(SERVICE) as traffic:
                self.inside(command)
                traffic.await_answers()
            traffic.report(what)
            self.assertNotEqual(self.pid(), old)
            self.assertEqual(traffic.failures, [])
        self.assertEqual(logins(), 1)

    def test_a_restart_follows_a_changed_address(self) -> None:
        self.install_and_start()
        self.edit("[server]", '[server]\nallow_anonymous = true\nlisten = "127.0.0.1:8080"')
        old = SERVICE
        for new in ["0.0.0.0:8080", "127.0.0.1:8081", "127.0.0.1:8082", "127.0.0.1:8083"]:
            self.edit(f'\nlisten = "{old}"', f'\nlisten = "{new}"')
            self.inside("systemctl restart wme-proxy")
            self.assertEqual(status_of(new), 200)
            old = new
        self.assertRaises(ConnectionRefusedError, status_of, SERVICE)
        self.assertEqual(self.inside("systemctl show -P NFileDescriptorStore wme-proxy"), "2\n")

    def test_an_upgrade_with_wrong_settings_fails_and_leaves_the_old_process(self) -> None:
        self.install_and_start()
        (self.credentials / "state.key").write_text("a" * 64)
        drop_in = "ExecStart=\nExecStart=/usr/bin/wme-proxy serve \\\n  --config /etc/wme-proxy/proxy.toml\n"
        (self.root / "etc/systemd/system/wme-proxy.service.d/own.conf").write_text(f"[Service]\n{drop_in}")
        self.inside("systemctl daemon-reload; systemctl restart wme-proxy")
        old = self.pid()
        self.edit("[admin]", "[admin]\nlisen = 1")
        self.refused(INSTALL, "(?s)did you mean admin.listen.*left running")
        self.edit("lisen = 1", "")
        # Root could read it.
        self.settings.chmod(0o600)
        self.refused("dpkg --configure wme-proxy", "Permission denied")
        self.settings.chmod(0o640)
        (self.credentials / "state.key").write_text("b" * 64)
        self.refused("dpkg --configure wme-proxy", "does not open with this state.key")
        (self.credentials / "state.key").write_text("a" * 64)
        self.assertEqual((self.pid(), status_of(SERVICE)), (old, 200))
        self.inside("dpkg --configure wme-proxy")
        self.assertNotEqual(self.pid(), old)
        self.assertEqual((self.inside("systemctl is-system-running"), status_of(SERVICE)), ("running\n", 200))

    def test_the_archive_runs_as_the_service_and_no_other_build_comes_upon_its_account(self) -> None:
        self.inside("tar -xzf /dist/wme-proxy-*.tar.gz -C /usr/local --strip-components=1 --no-overwrite-dir")
        self.inside("/usr/local/libexec/wme-proxy/setup")
        self.configure()
        self.start()
        self.inside("/usr/local/libexec/wme-proxy/check; systemctl reload wme-proxy")
        run("install", "-D", BINARY, self.root / "opt/bin/wme-proxy")
        self.refused("/opt/bin/wme-proxy check", "no account is set")
