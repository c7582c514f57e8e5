"""A rolling deployment across all hosts. `cli/deploy.py` runs it, and `host.py` does the work on each host.

1. In parallel, every host gets the new release and its certificate, and validates its new config. Nothing restarts.
2. Sites that are not running are started, in parallel.
3. Running sites are drained and restarted one at a time.

After any failure no further running site is restarted, and those that this run has upgraded are rolled back. An
unreachable host is not such a failure: it is reported and skipped.
"""

import time
from collections.abc import Callable, Iterable

from nearload import certs
from nearload.deploy.host import HostDeployment
from nearload.deploy.inventory import Inventory
from nearload.deploy.release import WheelBundle
from nearload.deploy.remote import HostFailure, Remote, Unreachable, in_parallel
from node.errors import UserError
from node.tls.certificates import issuer_among

# The wait for running daemons to load a new CA before any peer presents a certificate from it. They check their TLS
# files every second.
CA_RELOAD_S = 3.0


class Rollout:
    """One run of `nearload deploy`. `report` is called with each line of progress."""

    def __init__(self, inventory: Inventory, remotes: dict[str, Remote], report: Callable[[str], None]) -> None:
        self.outcomes = dict.fromkeys(remotes, "not changed")  # each site's line in the final report
        self.unsuccessful: set[str] = set()  # the sites that did not reach the state that the inventory asks for
        self._inventory = inventory
        self._hosts = [HostDeployment(name, inventory, remote) for name, remote in remotes.items()]
        self._report = report
        self._any_failed = False  # stops the upgrade; an unreachable or drained site does not set it

    def deploy(self, release: WheelBundle, new_certificates: bool) -> None:
        """Installs or upgrades every site. `new_certificates` replaces all certificates, whoever signed them."""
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
        self._on_all(self._uninstall, self._remaining())

    def _authority(self, new_certificates: bool) -> certs.Authority:
        """Loads the cluster's CA, or creates it in the first run.

        Refuses a CA that did not sign the sites' present certificates, since using it would split the cluster in two.
        """
        folder = self._inventory.certs
        certificates = {host.name: certificate for host in self._remaining() if (certificate := host.certificate)}
        exists = (folder / "ca.pem").exists() or (folder / "ca.key").exists()
        trusted = certs.Authority(folder).trusted if exists else []
        untrusted = [name for name, certificate in certificates.items() if not issuer_among(certificate, trusted)]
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
        """Issues the certificates that are due, once the running daemons have had time to load a changed CA bundle."""
        all_sites_trust_ca = len(self._remaining()) == len(self._inventory.sites)
        if any("CA" in host.changes and host.facts["running"] for host in self._remaining()):
            time.sleep(CA_RELOAD_S)
        if len(authority.trusted) > 1 and not (all_sites_trust_ca or force):
            self._report("certificates move to the new CA in a run that reaches every site")
        self._on_all(
            lambda host: host.issue_certificate(authority, all_sites_trust_ca=all_sites_trust_ca, force=force),
            self._remaining(),
        )

    def _uninstall(self, host: HostDeployment) -> None:
        self._record_success(host, "removed" if host.uninstall() else "absent")

    def _start(self, host: HostDeployment) -> None:
        self._report(f"{host.name}: starting")
        host.switch()
        self._record_success(host, "started" if host.facts["version"]["release"] else "installed")

    def _upgrade(self, hosts: list[HostDeployment]) -> None:
        """Switches running sites one at a time, and rolls them back if any site has failed."""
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
        """Reverts the upgraded sites, the latest first, and stops at the first that fails to revert."""
        while done:
            host = done.pop()
            self._report(f"{host.name}: rolling back")
            if not self._attempt(HostDeployment.revert, host):
                break
            self._record_failure(host, "rolled back, since another site failed")
        for host in done:
            self._record_failure(host, "left upgraded, since another site's rollback failed")

    def _remaining(self) -> list[HostDeployment]:
        """Returns the hosts on which nothing has gone wrong so far."""
        return [host for host in self._hosts if host.name not in self.unsuccessful]

    def _on_all(self, action: Callable[[HostDeployment], None], hosts: Iterable[HostDeployment]) -> None:
        in_parallel(lambda host: self._attempt(action, host), hosts)

    def _attempt(self, action: Callable[[HostDeployment], None], host: HostDeployment) -> bool:
        """Runs one phase on one host, and returns whether it succeeded. A failure becomes the site's outcome."""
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

    def _record_success(self, host: HostDeployment, outcome: str) -> None:
        detailed = outcome in ("updated", "upgraded")
        self.outcomes[host.name] = f"{outcome} ({', '.join(host.changes)})" if detailed else outcome

    def _record_failure(self, host: HostDeployment, outcome: str) -> None:
        self.unsuccessful.add(host.name)
        self.outcomes[host.name] = outcome
