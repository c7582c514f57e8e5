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
from nearload.deploy.inventory import Inventory
from nearload.deploy.on_host import layout
from nearload.deploy.on_host.layout import COMMAND, CONFIG, CURRENT, FILES, HOME, RELEASES, SERVICE, TLS_FOLDER, USER
from nearload.deploy.release import WheelBundle, on_host_program, wanted_version
from nearload.deploy.remote import HostFailure, Remote
from nearload.safe_write import PUBLIC, write_whole
from node.errors import UserError
from node.tls.certificates import issuer_among, parse_certificates, read_pem

TOKEN_BYTES = 24
RENEW_AT_LIFETIME_FRACTION = 1 / 3
_TOKEN_LINE = re.compile(r'^admin_token = "([\w-]{16,})"$', re.MULTILINE | re.ASCII)


class HostDeployment:
    facts: layout.HostFacts
    wanted: layout.Version

    def __init__(self, name: str, inventory: Inventory, remote: Remote) -> None:
        self.name = name
        self.changes: list[str] = []
        self._inventory = inventory
        self._remote = remote
        self._python = inventory.python_of(name)
        self._tls = site_files(TLS_FOLDER, name)

    def gather_facts(self) -> None:
        """Connects and looks, and changes nothing."""
        self._remote.connect()
        if not self._remote.succeeds(self._python, "-Ic", "import tomllib"):
            raise HostFailure(f"{self._python} is not Python 3.11 or later: install one, and name it as `python`")
        if not self._remote.succeeds("test", "-d", "/run/systemd/system"):
            raise HostFailure("this host does not run systemd")
        self._script = self._remote.upload("on_host.pyz", on_host_program())
        self.facts = self._step("gather_facts")
        for part, path in FILES.items():
            if (text := self.facts["version"][part]) and not text.startswith(layout.SIGNATURE):
                raise HostFailure(f"{path} was not written by `nearload deploy`: move it away first")

    @property
    def certificate(self) -> x509.Certificate | None:
        try:
            return parse_certificates(self.facts["tls_files"].get(self._tls.cert.name, ""), self._tls.cert)[0]
        except UserError:
            return None

    @property
    def needs_switch(self) -> bool:
        return bool(self._differences()) or not self.facts["running"]

    def _differences(self) -> list[str]:
        wanted, found = dict(self.wanted), dict(self.facts["version"])
        parts = [part.replace("_", " ") for part in wanted if wanted[part] != found[part]]
        if wanted["release"] == found["release"] and wanted["release"] not in self.facts["releases"]:
            parts.append("venv")
        held = self.facts["port_is_held"] or not (wanted["socket"] or wanted["haproxy"])
        return parts or ([] if held else ["port"])

    def prepare(self, release: WheelBundle, authority: Authority) -> None:
        """Installs the release beside the running one, and the CAs to trust."""
        token = _TOKEN_LINE.search(self.facts["version"]["config"])
        token_text = token[1] if token else secrets.token_urlsafe(TOKEN_BYTES)
        self.wanted = wanted_version(self._inventory, self.name, release, token_text)
        self._venv = RELEASES / self.wanted["release"]
        if not self.facts["running"]:
            self._create_user_and_folders()
        if self.wanted["release"] not in self.facts["releases"]:
            self._install(release)
        if self._inventory.runs_haproxy(self.name):
            self._install_haproxy()
        bundle = read_pem(authority.bundle_path)
        if self.facts["tls_files"].get(self._tls.ca.name) != bundle:
            self._install_file(self._tls.ca, bundle.encode(), "644")
            self.changes.append("CA")
        # A running HAProxy takes new CAs only by a reload, which an earlier run may have broken off before.
        if self.facts["version"]["haproxy"] and self.facts["port_is_held"]:
            issuer = self.certificate and issuer_among(self.certificate, [authority.certificate])
            if "CA" in self.changes or not issuer:
                self._step("reload_cas", timeout_s=self._inventory.ready_timeout_s)

    def issue_certificate(self, authority: Authority, *, all_sites_trust_ca: bool, force: bool) -> None:
        """The key is made on the host and stays there: only a signing request travels."""
        if not (force or self._certificate_is_due(authority, all_sites_trust_ca)):
            return
        self._remote.run(
            self._venv / "bin/nearload", "certs", "request", "--dir", TLS_FOLDER, "--", self.name, what="making a key"
        )
        self._remote.run("chown", f"{USER}:{USER}", self._tls.key)
        request = self._remote.run("cat", self._tls.key.with_suffix(".csr"))
        certificate = authority.sign_request(self.name, request, "its request", self._inventory.certificate_days)
        self._install_file(self._tls.cert, certificate, "644")
        write_whole(site_files(self._inventory.certs, self.name).cert, certificate, PUBLIC, replace=True)
        self.changes.append("certificate")

    def check(self) -> None:
        """The new release and HAProxy read their new configs, while the old ones are still in use."""
        with_haproxy = self._inventory.runs_haproxy(self.name)
        if self.needs_switch or with_haproxy:
            release, config = self.wanted["release"], self.wanted["config"]
            self.wanted["haproxy"] = self._step("check", release=release, config=config, with_haproxy=with_haproxy)
        if not (self.needs_switch or self.facts["enabled"]):
            self._remote.apply(systemd.service, service=SERVICE, enabled=True)
            self.changes.append("start at boot")

    def switch(self) -> None:
        """Drains, restarts and waits until it is ready. After a failure the host has rolled itself back."""
        self._step("switch", wanted=self.wanted, **self._timeouts())
        self.changes += self._differences()

    def revert(self) -> None:
        self._step("revert", **self._timeouts())

    def uninstall(self) -> bool:
        """Removes what a deployment made, and returns whether there was any. Logs, packages and others' files stay."""
        if not (
            self.facts["version"]["unit"] or self.facts["tls_files"] or self._remote.succeeds("test", "-d", RELEASES)
        ):
            return False
        apply = self._remote.apply
        if self.facts["version"]["unit"]:
            self._step("stop", drain_s=self._inventory.drain_timeout_s)
            self._remote.run("rm", "-f", *FILES.values())
            apply(systemd.daemon_reload)
        if self._remote.succeeds("test", "-L", COMMAND):
            apply(files.link, path=str(COMMAND), present=False)
        apply(server.user, user=USER, present=False)
        apply(server.group, group=USER, present=False)
        self._remote.run("rm", "-rf", *FILES.values(), TLS_FOLDER, RELEASES, CURRENT, layout.PREVIOUS)
        self._remote.succeeds("rmdir", CONFIG.parent, HOME)
        return True

    def _create_user_and_folders(self) -> None:
        apply = self._remote.apply
        apply(server.group, group=USER, system=True)
        account = {"home": "/nonexistent", "shell": "/usr/sbin/nologin", "ensure_home": False}
        apply(server.user, user=USER, group=USER, system=True, **account)
        for folder in (HOME, RELEASES, CONFIG.parent, TLS_FOLDER):
            apply(files.directory, path=str(folder), user="root", group="root", mode="755")
        if not self._remote.succeeds("sh", "-c", f"test -e {COMMAND} || test -L {COMMAND}"):
            apply(files.link, path=str(COMMAND), target=str(CURRENT / "bin/nearload"))

    def _install(self, release: WheelBundle) -> None:
        remote, dependency_set = self._remote, release.dependency_set(self._python)
        reuse_from = next(
            (name for name, held in self.facts["releases"].items() if held and held == dependency_set), None
        )
        # Debian and Ubuntu keep this part of Python in a package of its own.
        if not remote.succeeds(self._python, "-Ic", "import ensurepip") and remote.succeeds("which", "apt-get"):
            version = remote.run(self._python, "-Ic", "import sys; print('%d.%d' % sys.version_info[:2])")
            remote.apply(apt.packages, packages=[f"python{version}-venv"], update=True)
        wheel = remote.upload(release.file_name, release.wheel)
        for dependency in () if reuse_from else release.dependencies or ():
            remote.upload(dependency.name, dependency)
        source = ["--no-index", "--find-links", str(wheel.parent)] if release.dependencies else []
        contents = {"wheel": str(wheel), "needs": [*source, *release.requirements], "dependency_set": dependency_set}
        self._step("install", release=self.wanted["release"], reuse_from=reuse_from, **contents)

    def _install_haproxy(self) -> None:
        remote = self._remote
        if remote.succeeds("haproxy", "-v"):
            return
        if not remote.succeeds("which", "apt-get"):
            raise HostFailure("install HAProxy 2.6 or later: a deployment can do that only with apt")
        remote.apply(apt.packages, packages=["haproxy"], update=True, no_recommends=True)
        # The package starts an HAProxy of its own, which has nothing to do.
        remote.run("systemctl", "disable", "--now", "haproxy.service")

    def _certificate_is_due(self, authority: Authority, all_sites_trust_ca: bool) -> bool:
        certificate = self.certificate
        if certificate is None or self._tls.key.name not in self.facts["tls_files"]:
            return True
        if all_sites_trust_ca and not issuer_among(certificate, [authority.certificate]):
            return True
        end = certificate.not_valid_after_utc
        lifetime_s = min(
            self._inventory.certificate_days * 86_400, (end - certificate.not_valid_before_utc).total_seconds()
        )
        can_be_longer = end < authority.certificate.not_valid_after_utc
        return can_be_longer and end.timestamp() - time.time() < lifetime_s * RENEW_AT_LIFETIME_FRACTION

    def _install_file(self, path: Path, content: bytes, mode: str) -> None:
        """By a rename, since the daemon may read the file at any moment."""
        draft = path.with_name(f".{path.name}.new")
        self._remote.run("install", "-m", mode, "-g", USER, self._remote.upload(path.name, content), draft)
        self._remote.run("mv", draft, path)

    def _timeouts(self) -> dict[str, float]:
        return {"drain_s": self._inventory.drain_timeout_s, "ready_s": self._inventory.ready_timeout_s}

    def _step(self, step: str, **arguments: object) -> Any:
        output = self._remote.run(self._python, "-I", self._script, step, stdin=json.dumps(arguments), what="")
        return json.loads(output.splitlines()[-1])  # a login script may print lines of its own first
