"""What a deployment does to one site's host."""

import json
import re
import secrets
import time
from pathlib import Path
from typing import Any

from cryptography import x509
from pyinfra.operations import apt, files, server, systemd

from nearload.certs import Authority, site_files
from nearload.deploy import on_host
from nearload.deploy.inventory import Inventory
from nearload.deploy.on_host import COMMAND, CONFIG, CURRENT, HOME, RELEASES, SERVICE, TLS_FOLDER, UNIT, USER
from nearload.deploy.release import Release
from nearload.deploy.remote import HostFailure, Remote
from nearload.safe_write import PUBLIC, write_whole
from node.errors import UserError
from node.tls.certificates import issuer_among, parse_certificates, read_pem

TOKEN_BYTES = 24
RENEW_WITH_SHARE_LEFT = 1 / 3
_TOKEN_LINE = re.compile(r'^admin_token = "([\w-]{16,})"$', re.MULTILINE | re.ASCII)


class Machine:
    found: on_host.Survey
    wanted: on_host.Version

    def __init__(self, name: str, inventory: Inventory, remote: Remote) -> None:
        self.name = name
        self.changes: list[str] = []
        self._inventory = inventory
        self._remote = remote
        self._python = inventory.python_of(name)
        self._tls = site_files(TLS_FOLDER, name)

    def survey(self) -> None:
        """Connects and looks, and changes nothing."""
        self._remote.connect()
        if not self._remote.succeeds(self._python, "-Ic", "import tomllib"):
            raise HostFailure(f"{self._python} is not Python 3.11 or later: install one, and name it as `python`")
        if not self._remote.succeeds("test", "-d", "/run/systemd/system"):
            raise HostFailure("this host does not run systemd")
        self._script = self._remote.upload("on_host.py", Path(on_host.__file__))
        self.found = self._step("survey")
        for path, text in ((CONFIG, self.found["version"]["config"]), (UNIT, self.found["version"]["unit"])):
            if text and not text.startswith(on_host.HEADER.partition(",")[0]):
                raise HostFailure(f"{path} was not written by `nearload deploy`: move it away first")

    @property
    def certificate(self) -> x509.Certificate | None:
        try:
            return parse_certificates(self.found["tls_files"].get(self._tls.cert.name, ""), self._tls.cert)[0]
        except UserError:
            return None

    @property
    def needs_switch(self) -> bool:
        return self.wanted != self.found["version"] or not self.found["running"]

    def prepare(self, release: Release, authority: Authority) -> None:
        """Installs the release beside the running one, and the CAs to trust."""
        token = _TOKEN_LINE.search(self.found["version"]["config"])
        self.wanted = on_host.Version(
            release=release.name(self._python),
            config=self._inventory.config_text(self.name, token[1] if token else secrets.token_urlsafe(TOKEN_BYTES)),
            unit=self._inventory.unit_text(self.name),
        )
        self._venv = RELEASES / self.wanted["release"]
        if not self.found["running"]:
            self._lay_out()
        if self.wanted["release"] not in self.found["releases"]:
            self._install(release)
        bundle = read_pem(authority.bundle_path)
        if self.found["tls_files"].get(self._tls.ca.name) != bundle:
            self._place(self._tls.ca, bundle.encode(), "644")
            self.changes.append("CA")

    def certify(self, authority: Authority, *, all_trust_it: bool, force: bool) -> None:
        """The key is made on the host and stays there: only a signing request travels."""
        if not (force or self._certificate_is_due(authority, all_trust_it)):
            return
        self._remote.run(
            self._venv / "bin/nearload", "certs", "request", "--dir", TLS_FOLDER, "--", self.name, what="making a key"
        )
        self._remote.run("chown", f"{USER}:{USER}", self._tls.key)
        request = self._remote.run("cat", self._tls.key.with_suffix(".csr"))
        certificate = authority.sign_request(self.name, request, "its request", self._inventory.certificate_days)
        self._place(self._tls.cert, certificate, "644")
        write_whole(site_files(self._inventory.certs, self.name).cert, certificate, PUBLIC, replace=True)
        self.changes.append("certificate")

    def check(self) -> None:
        """The new release reads the new config as the daemon's user, while the old one still runs."""
        if self.needs_switch:
            draft = CONFIG.with_name("next.toml")
            self._place(draft, self.wanted["config"].encode(), "640")
            try:
                check = (self._venv / "bin/nearload", "check", "--config", draft)
                self._remote.run("runuser", "-u", USER, "--", *check, what="checking the config")
            finally:
                self._remote.run("rm", "-f", draft)
        elif not self.found["enabled"]:
            self._remote.apply(systemd.service, service=SERVICE, enabled=True)
            self.changes.append("start at boot")

    def switch(self) -> None:
        """Drains, restarts and waits until it is ready. After a failure the host has rolled itself back."""
        self._step("switch", wanted=self.wanted, **self._timeouts())
        wanted, found = dict(self.wanted), dict(self.found["version"])
        self.changes += [part for part in wanted if wanted[part] != found[part]]

    def revert(self) -> None:
        self._step("revert", **self._timeouts())

    def uninstall(self) -> bool:
        """Removes what a deployment made, and returns whether there was any. Logs and others' files stay."""
        if not (
            self.found["version"]["unit"] or self.found["tls_files"] or self._remote.succeeds("test", "-d", RELEASES)
        ):
            return False
        apply = self._remote.apply
        if self.found["version"]["unit"]:
            self._step("drain", timeout_s=self._inventory.drain_timeout_s)
            self._remote.run("systemctl", "disable", "--now", SERVICE)
            apply(files.file, path=str(UNIT), present=False)
            apply(systemd.daemon_reload)
        if self._remote.succeeds("test", "-L", COMMAND):
            apply(files.link, path=str(COMMAND), present=False)
        apply(server.user, user=USER, present=False)
        apply(server.group, group=USER, present=False)
        self._remote.run("rm", "-rf", CONFIG, TLS_FOLDER, RELEASES, CURRENT, on_host.PREVIOUS)
        self._remote.succeeds("rmdir", CONFIG.parent, HOME)
        return True

    def _lay_out(self) -> None:
        apply = self._remote.apply
        apply(server.group, group=USER, system=True)
        account = {"home": "/nonexistent", "shell": "/usr/sbin/nologin", "ensure_home": False}
        apply(server.user, user=USER, group=USER, system=True, **account)
        for folder in (HOME, RELEASES, CONFIG.parent, TLS_FOLDER):
            apply(files.directory, path=str(folder), user="root", group="root", mode="755")
        if not self._remote.succeeds("sh", "-c", f"test -e {COMMAND} || test -L {COMMAND}"):
            apply(files.link, path=str(COMMAND), target=str(CURRENT / "bin/nearload"))

    def _install(self, release: Release) -> None:
        remote = self._remote
        # Debian and Ubuntu keep this part of Python in a package of its own.
        if not remote.succeeds(self._python, "-Ic", "import ensurepip") and remote.succeeds("which", "apt-get"):
            version = remote.run(self._python, "-Ic", "import sys; print('%d.%d' % sys.version_info[:2])")
            remote.apply(apt.packages, packages=[f"python{version}-venv"], update=True)
        wheel = remote.upload(release.file_name, release.wheel)
        for dependency in release.dependencies or ():
            remote.upload(dependency.name, dependency)
        source = ("--no-index", "--find-links", wheel.parent) if release.dependencies else ()
        remote.run(self._python, "-Im", "venv", "--clear", self._venv, what="making a venv")
        options = ("--quiet", "--no-compile", "--no-cache-dir", "--disable-pip-version-check", "--prefer-binary")
        for packages in (release.requirements, ("--no-deps", wheel)):
            remote.run(self._venv / "bin/pip", "install", *options, *source, *packages, what="pip install")
        # The daemon may not write bytecode. This compiles what it imports, a small part of what was installed.
        remote.run(self._venv / "bin/nearload", "run", "--help", what="the new release does not start")
        remote.run("touch", self._venv / on_host.COMPLETE)

    def _certificate_is_due(self, authority: Authority, all_trust_it: bool) -> bool:
        certificate = self.certificate
        if certificate is None or self._tls.key.name not in self.found["tls_files"]:
            return True
        if all_trust_it and not issuer_among(certificate, [authority.certificate]):
            return True
        end = certificate.not_valid_after_utc
        lifetime_s = min(
            self._inventory.certificate_days * 86_400, (end - certificate.not_valid_before_utc).total_seconds()
        )
        can_be_longer = end < authority.certificate.not_valid_after_utc
        return can_be_longer and end.timestamp() - time.time() < lifetime_s * RENEW_WITH_SHARE_LEFT

    def _place(self, path: Path, content: bytes, mode: str) -> None:
        """By a rename, since the daemon may read the file at any moment."""
        draft = path.with_name(f".{path.name}.new")
        self._remote.run("install", "-m", mode, "-g", USER, self._remote.upload(path.name, content), draft)
        self._remote.run("mv", draft, path)

    def _timeouts(self) -> dict[str, float]:
        return {"drain_s": self._inventory.drain_timeout_s, "ready_s": self._inventory.ready_timeout_s}

    def _step(self, step: str, **arguments: object) -> Any:
        output = self._remote.run(self._python, "-I", self._script, step, stdin=json.dumps(arguments), what="")
        return json.loads(output.splitlines()[-1])  # a login script may print lines of its own first
