"""The order of a deployment. No running site is restarted before every host has its release and a valid config."""

import time
from collections.abc import Callable, Iterable

from nearload import certs
from nearload.deploy.host import HostDeployment
from nearload.deploy.inventory import Inventory
from nearload.deploy.release import WheelBundle
from nearload.deploy.remote import HostFailure, Remote, Unreachable, in_parallel
from node.errors import UserError
from node.tls.certificates import issuer_among

CA_RELOAD_S = 3.0  # daemons look at their certificate files every second


class Rollout:
    """`outcomes` says what became of each site, and `unsuccessful` which of them are not as the inventory wants."""

    def __init__(self, inventory: Inventory, remotes: dict[str, Remote], report: Callable[[str], None]) -> None:
        self.outcomes = dict.fromkeys(remotes, "not changed")
        self.unsuccessful: set[str] = set()
        self._inventory = inventory
        self._hosts = [HostDeployment(name, inventory, remote) for name, remote in remotes.items()]
        self._report = report
        self._any_failed = False

    def deploy(self, release: WheelBundle, new_certificates: bool) -> None:
        self._on_all(HostDeployment.gather_facts, self._hosts)
        if not self._remaining():
            return
        authority = self._authority(new_certificates)
        self._report(f"preparing {len(self._remaining())} of {len(self._hosts)} hosts")
        self._on_all(lambda host: host.prepare(release, authority), self._remaining())
        self._issue_certificates(authority, new_certificates)
        self._on_all(HostDeployment.check, self._remaining())
        for host in self._remaining():
            self._record_success(host, "updated" if host.changes else "unchanged")
        due = [host for host in self._remaining() if host.needs_switch]
        self._on_all(self._start, [host for host in due if not host.facts["running"]])
        self._upgrade([host for host in due if host.facts["running"]])

    def uninstall(self) -> None:
        self._on_all(HostDeployment.gather_facts, self._hosts)
        self._on_all(
            lambda host: self._record_success(host, "removed" if host.uninstall() else "absent"), self._remaining()
        )

    def _authority(self, new_certificates: bool) -> certs.Authority:
        """Refuses a CA that the sites do not know, which would split the cluster in two."""
        folder = self._inventory.certs
        held = {host.name: certificate for host in self._remaining() if (certificate := host.certificate)}
        exists = (folder / "ca.pem").exists() or (folder / "ca.key").exists()
        trusted = certs.Authority(folder).trusted if exists else []
        untrusted = [name for name, certificate in held.items() if not issuer_among(certificate, trusted)]
        if untrusted and not new_certificates:
            raise UserError(
                f"no CA in {folder} signed the certificate of {', '.join(map(repr, untrusted))}: "
                "restore that folder, or replace the certificates with --new-certificates"
            )
        if not exists:
            certs.make_ca(folder)
            self._report(f"made the cluster's CA in {folder}: keep that folder, and keep it secret")
        return certs.Authority(folder)

    def _issue_certificates(self, authority: certs.Authority, force: bool) -> None:
        all_sites_trust_ca = len(self._remaining()) == len(self._inventory.sites)
        if any("CA" in host.changes and host.facts["running"] for host in self._remaining()):
            time.sleep(CA_RELOAD_S)
        if len(authority.trusted) > 1 and not (all_sites_trust_ca or force):
            self._report("certificates move to the new CA in a run that reaches every site")
        self._on_all(
            lambda host: host.issue_certificate(authority, all_sites_trust_ca=all_sites_trust_ca, force=force),
            self._remaining(),
        )

    def _start(self, host: HostDeployment) -> None:
        self._report(f"{host.name}: starting")
        host.switch()
        self._record_success(host, "started" if host.facts["version"]["release"] else "installed")

    def _upgrade(self, hosts: list[HostDeployment]) -> None:
        done = []
        for host in hosts:
            if self._any_failed:
                self._record_failure(host, "not upgraded, since another site failed")
            elif host.facts["draining"]:
                self._record_failure(host, "not upgraded: it is drained, and a restart would put it back in service")
            else:
                self._report(f"{host.name}: draining and restarting")
                if self._attempt(HostDeployment.switch, host):
                    self._record_success(host, "upgraded")
                    done.append(host)
        if self._any_failed:
            self._roll_back(done)

    def _roll_back(self, done: list[HostDeployment]) -> None:
        while done:
            host = done.pop()
            self._report(f"{host.name}: rolling back")
            if not self._attempt(HostDeployment.revert, host):
                break
            self._record_failure(host, "rolled back, since another site failed")
        for host in done:
            self._record_failure(host, "left upgraded, since another site's rollback failed")

    def _remaining(self) -> list[HostDeployment]:
        return [host for host in self._hosts if host.name not in self.unsuccessful]

    def _on_all(self, action: Callable[[HostDeployment], None], hosts: Iterable[HostDeployment]) -> None:
        in_parallel(lambda host: self._attempt(action, host), hosts)

    def _attempt(self, action: Callable[[HostDeployment], None], host: HostDeployment) -> bool:
        try:
            action(host)
        except Unreachable as failure:
            self._record_failure(host, f"unreachable: {failure}")
        except (HostFailure, UserError) as failure:
            self._any_failed = True
            self._record_failure(host, f"failed: {failure}")
        else:
            return True
        return False

    def _record_success(self, host: HostDeployment, word: str) -> None:
        detailed = word in ("updated", "upgraded")
        self.outcomes[host.name] = f"{word} ({', '.join(host.changes)})" if detailed else word

    def _record_failure(self, host: HostDeployment, outcome: str) -> None:
        self.unsuccessful.add(host.name)
        self.outcomes[host.name] = outcome
