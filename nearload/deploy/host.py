"""The phases of a deployment on one site's host, driven over SSH. `rollout.py` decides when each phase runs.

In order, they are `gather_facts`, `prepare`, `issue_certificate`, `check` and `switch`. Only `switch` restarts the
daemon. Work that must survive a broken connection is not done from here, but by a step of the uploaded `on_host`
program, which `_step` calls.
"""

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
from nearload.safe_write import PUBLIC, write_atomically
from node.errors import UserError
from node.tls.certificates import issuer_among, parse_certificates, read_pem

TOKEN_BYTES = 24
RENEW_AT_LIFETIME_FRACTION = 1 / 3  # a certificate is renewed once less than this much of its lifetime is left
SECONDS_PER_DAY = 86_400
_TOKEN_LINE = re.compile(r'^admin_token = "([\w-]{16,})"$', re.MULTILINE | re.ASCII)


class HostDeployment:
    """Brings one host from the version that it has to the version that the inventory asks for."""

    facts: layout.HostFacts
    """The host's state before this run. Set by `gather_facts`."""
    wanted: layout.Version
    """The release and files that the host should end up with. Set by `prepare`, and completed by `check`."""

    def __init__(self, name: str, inventory: Inventory, remote: Remote) -> None:
        self.name = name
        self.changes: list[str] = []  # what this run has changed, for the site's line in the final report
        self._inventory = inventory
        self._remote = remote
        self._python = inventory.python_of(name)
        self._tls = site_files(TLS_FOLDER, name)

    def gather_facts(self) -> None:
        """Connects, checks that the host is fit for a deployment, and reads its state. Changes nothing."""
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
        """The certificate that the host had before this run, or None if it had no readable one."""
        try:
            return parse_certificates(self.facts["tls_files"].get(self._tls.cert.name, ""), self._tls.cert)[0]
        except UserError:
            return None

    @property
    def needs_switch(self) -> bool:
        return bool(self._differences()) or not self.facts["running"]

    def _differences(self) -> list[str]:
        """Names the reasons for which the daemon must be restarted, such as "release" or "config"."""
        wanted = dict(self.wanted)
        installed = dict(self.facts["version"])
        parts = [part.replace("_", " ") for part in wanted if wanted[part] != installed[part]]
        if wanted["release"] == installed["release"] and wanted["release"] not in self.facts["releases"]:
            parts.append("venv")  # the right release, but it no longer runs and is rebuilt
        if not parts and (wanted["socket"] or wanted["haproxy"]) and not self.facts["port_is_held"]:
            parts.append("port")
        return parts

    def prepare(self, release: WheelBundle, authority: Authority) -> None:
        """Installs the release beside the running one, HAProxy if the site needs it, and the bundle of trusted CAs."""
        # The admin token is kept from the installed config, or every run would change the config and restart the site.
        token = _TOKEN_LINE.search(self.facts["version"]["config"])
        token_text = token[1] if token else secrets.token_urlsafe(TOKEN_BYTES)
        self.wanted = wanted_version(self._inventory, self.name, release, token_text)
        if not self.facts["running"]:
            self._create_user_and_folders()
        if self.wanted["release"] not in self.facts["releases"]:
            self._install(release)
        if self._inventory.runs_haproxy(self.name):
            self._install_haproxy()
        bundle = read_pem(authority.bundle_path)
        if self.facts["tls_files"].get(self._tls.ca.name) != bundle:
            self._install_file(self._tls.ca, bundle.encode())
            self.changes.append("CA")
        # A running HAProxy reads new CAs only at a reload. An earlier run may have installed the bundle and stopped
        # before that reload, so it is repeated until the site's certificate comes from the current CA.
        if self.facts["version"]["haproxy"] and self.facts["port_is_held"]:
            issuer = self.certificate and issuer_among(self.certificate, [authority.certificate])
            if "CA" in self.changes or not issuer:
                self._step("reload_cas", timeout_s=self._inventory.ready_timeout_s)

    def issue_certificate(self, authority: Authority, *, all_sites_trust_ca: bool, force: bool) -> None:
        """Issues a certificate if one is due. The key is made on the host and stays there: only a CSR travels."""
        if not (force or self._certificate_is_due(authority, all_sites_trust_ca)):
            return
        nearload = RELEASES / self.wanted["release"] / "bin/nearload"
        self._remote.run(nearload, "certs", "request", "--dir", TLS_FOLDER, "--", self.name, what="making a key")
        self._remote.run("chown", f"{USER}:{USER}", self._tls.key)
        request = self._remote.run("cat", self._tls.key.with_suffix(".csr"))
        certificate = authority.sign_request(self.name, request, "its request", self._inventory.certificate_days)
        self._install_file(self._tls.cert, certificate)
        write_atomically(site_files(self._inventory.certs, self.name).cert, certificate, PUBLIC, replace=True)
        self.changes.append("certificate")

    def check(self) -> None:
        """Has the new release, and HAProxy, validate their new configs while the old ones are still in use.

        This also fills in HAProxy's configuration, which only the host can generate. A site that needs no switch is
        enabled at boot here, if it was not.
        """
        with_haproxy = self._inventory.runs_haproxy(self.name)
        if self.needs_switch or with_haproxy:
            self.wanted["haproxy"] = self._step("check", wanted=self.wanted, with_haproxy=with_haproxy)
        if not (self.needs_switch or self.facts["enabled"]):
            self._remote.apply(systemd.service, service=SERVICE, enabled=True)
            self.changes.append("start at boot")

    def switch(self) -> None:
        """Drains the site, restarts it on the wanted version and waits until it is ready.

        If this raises, the host has already tried to roll itself back, and the message says how that went.
        """
        self._step("switch", wanted=self.wanted, **self._timeouts())
        self.changes += self._differences()

    def revert(self) -> None:
        """Undoes a switch that succeeded, because another site's failed."""
        self._step("revert", **self._timeouts())

    def uninstall(self) -> bool:
        """Removes what deployments installed, and returns whether there was anything.

        Logs, distribution packages and the operator's own files stay.
        """
        has_unit = bool(self.facts["version"]["unit"])
        if not (has_unit or self.facts["tls_files"] or self._remote.succeeds("test", "-d", RELEASES)):
            return False
        apply = self._remote.apply
        if has_unit:
            self._step("stop", drain_s=self._inventory.drain_timeout_s)
            self._remote.run("rm", "-f", *FILES.values())
            apply(systemd.daemon_reload)
        if self._remote.succeeds("test", "-L", COMMAND):
            apply(files.link, path=str(COMMAND), present=False)
        apply(server.user, user=USER, present=False)
        apply(server.group, group=USER, present=False)
        self._remote.run("rm", "-rf", *FILES.values(), TLS_FOLDER, RELEASES, CURRENT, layout.PREVIOUS)
        self._remote.succeeds("rmdir", CONFIG.parent, HOME)  # fails, as it should, on a folder with other files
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
        """Builds the release's venv, and reuses the dependencies of an installed release that has the same ones."""
        remote = self._remote
        dependency_set = release.dependency_set(self._python)
        matching = (name for name, installed in self.facts["releases"].items() if installed == dependency_set)
        reuse_from = next(matching, None) if dependency_set else None
        # Debian and Ubuntu keep what a venv needs in a package of its own.
        if not remote.succeeds(self._python, "-Ic", "import ensurepip") and remote.succeeds("which", "apt-get"):
            version = remote.run(self._python, "-Ic", "import sys; print('%d.%d' % sys.version_info[:2])")
            remote.apply(apt.packages, packages=[f"python{version}-venv"], update=True)
        wheel = remote.upload(release.file_name, release.wheel)
        if release.dependencies and not reuse_from:
            for dependency in release.dependencies:
                remote.upload(dependency.name, dependency)
        source = ["--no-index", "--find-links", str(wheel.parent)] if release.dependencies else []
        contents = {"wheel": str(wheel), "pip_args": [*source, *release.requirements], "dependency_set": dependency_set}
        self._step("install", release=self.wanted["release"], reuse_from=reuse_from, **contents)

    def _install_haproxy(self) -> None:
        remote = self._remote
        if remote.succeeds("haproxy", "-v"):
            return
        if not remote.succeeds("which", "apt-get"):
            raise HostFailure("install HAProxy 2.6 or later: a deployment can do that only with apt")
        remote.apply(apt.packages, packages=["haproxy"], update=True, no_recommends=True)
        # The package starts its own unit, which is not needed: the site's HAProxy runs as nearload-haproxy.service.
        remote.run("systemctl", "disable", "--now", "haproxy.service")

    def _certificate_is_due(self, authority: Authority, all_sites_trust_ca: bool) -> bool:
        """Whether the host's certificate is missing, near its expiry, or from a CA that is being replaced.

        A certificate moves to a new CA only once every site trusts that CA, or peers would reject it.
        """
        certificate = self.certificate
        if certificate is None or self._tls.key.name not in self.facts["tls_files"]:
            return True
        if all_sites_trust_ca and not issuer_among(certificate, [authority.certificate]):
            return True
        end = certificate.not_valid_after_utc
        issued_for_s = (end - certificate.not_valid_before_utc).total_seconds()
        lifetime_s = min(self._inventory.certificate_days * SECONDS_PER_DAY, issued_for_s)
        # No certificate outlasts its CA, so renewing one that ends with the CA would gain nothing.
        can_be_longer = end < authority.certificate.not_valid_after_utc
        return can_be_longer and end.timestamp() - time.time() < lifetime_s * RENEW_AT_LIFETIME_FRACTION

    def _install_file(self, path: Path, content: bytes) -> None:
        """Replaces a world-readable file atomically, since the daemon may read it at any moment."""
        draft = path.with_name(f".{path.name}.new")
        self._remote.run("install", "-m", "644", "-g", USER, self._remote.upload(path.name, content), draft)
        self._remote.run("mv", draft, path)

    def _timeouts(self) -> dict[str, float]:
        return {"drain_s": self._inventory.drain_timeout_s, "ready_s": self._inventory.ready_timeout_s}

    def _step(self, step: str, **arguments: object) -> Any:
        """Runs one step of `on_host/steps.py` on the host, and returns its result."""
        output = self._remote.run(self._python, "-I", self._script, step, stdin=json.dumps(arguments), what="")
        return json.loads(output.splitlines()[-1])  # the shell's startup files may print lines before it
