"""The order of a deployment. No running site is restarted before every host has its release and a valid config."""

import time
from collections.abc import Callable, Iterable

from nearload import certs
from nearload.deploy.inventory import Inventory
from nearload.deploy.machine import HostDeployment
from nearload.deploy.release import WheelBundle
from nearload.deploy.remote import HostFailure, Remote, Unreachable, in_parallel
from node.errors import UserError
from node.tls.certificates import issuer_among

CA_UPTAKE_S = 3.0  # daemons look at their certificate files every second


class Rollout:
    """`outcomes` says what became of each site, and `faulty` which of them are not as the inventory wants."""

    def __init__(self, inventory: Inventory, remotes: dict[str, Remote], say: Callable[[str], None]) -> None:
        self.outcomes = dict.fromkeys(remotes, "not changed")
        self.faulty: set[str] = set()
        self._inventory = inventory
        self._machines = [HostDeployment(name, inventory, remote) for name, remote in remotes.items()]
        self._say = say
        self._failed = False

    def deploy(self, release: WheelBundle, new_certificates: bool) -> None:
        self._on_all(HostDeployment.survey, self._machines)
        if not self._sound():
            return
        authority = self._authority(new_certificates)
        self._say(f"preparing {len(self._sound())} of {len(self._machines)} hosts")
        self._on_all(lambda machine: machine.prepare(release, authority), self._sound())
        self._certify(authority, new_certificates)
        self._on_all(HostDeployment.check, self._sound())
        for machine in self._sound():
            self._note(machine, "updated" if machine.changes else "unchanged")
        due = [machine for machine in self._sound() if machine.needs_switch]
        self._on_all(self._start, [machine for machine in due if not machine.found["running"]])
        self._upgrade([machine for machine in due if machine.found["running"]])

    def uninstall(self) -> None:
        self._on_all(HostDeployment.survey, self._machines)
        self._on_all(lambda machine: self._note(machine, "removed" if machine.uninstall() else "absent"), self._sound())

    def _authority(self, new_certificates: bool) -> certs.Authority:
        """Refuses a CA that the sites do not know, which would split the cluster in two."""
        folder = self._inventory.certs
        held = {machine.name: certificate for machine in self._sound() if (certificate := machine.certificate)}
        exists = (folder / "ca.pem").exists() or (folder / "ca.key").exists()
        trusted = certs.Authority(folder).trusted if exists else []
        strangers = [name for name, certificate in held.items() if not issuer_among(certificate, trusted)]
        if strangers and not new_certificates:
            raise UserError(
                f"no CA in {folder} signed the certificate of {', '.join(map(repr, strangers))}: "
                "restore that folder, or replace the certificates with --new-certificates"
            )
        if not exists:
            certs.make_ca(folder)
            self._say(f"made the cluster's CA in {folder}: keep that folder, and keep it secret")
        return certs.Authority(folder)

    def _certify(self, authority: certs.Authority, force: bool) -> None:
        all_trust_it = len(self._sound()) == len(self._inventory.sites)
        if any("CA" in machine.changes and machine.found["running"] for machine in self._sound()):
            time.sleep(CA_UPTAKE_S)
        if len(authority.trusted) > 1 and not (all_trust_it or force):
            self._say("certificates move to the new CA in a run that reaches every site")
        self._on_all(lambda machine: machine.certify(authority, all_trust_it=all_trust_it, force=force), self._sound())

    def _start(self, machine: HostDeployment) -> None:
        self._say(f"{machine.name}: starting")
        machine.switch()
        self._note(machine, "started" if machine.found["version"]["release"] else "installed")

    def _upgrade(self, machines: list[HostDeployment]) -> None:
        done = []
        for machine in machines:
            if self._failed:
                self._fault(machine, "not upgraded, since another site failed")
            elif machine.found["draining"]:
                self._fault(machine, "not upgraded: it is drained, and a restart would put it back in service")
            else:
                self._say(f"{machine.name}: draining and restarting")
                if self._attempt(HostDeployment.switch, machine):
                    self._note(machine, "upgraded")
                    done.append(machine)
        if self._failed:
            self._roll_back(done)

    def _roll_back(self, done: list[HostDeployment]) -> None:
        while done:
            machine = done.pop()
            self._say(f"{machine.name}: rolling back")
            if not self._attempt(HostDeployment.revert, machine):
                break
            self._fault(machine, "rolled back, since another site failed")
        for machine in done:
            self._fault(machine, "left upgraded, since another site's rollback failed")

    def _sound(self) -> list[HostDeployment]:
        return [machine for machine in self._machines if machine.name not in self.faulty]

    def _on_all(self, action: Callable[[HostDeployment], None], machines: Iterable[HostDeployment]) -> None:
        in_parallel(lambda machine: self._attempt(action, machine), machines)

    def _attempt(self, action: Callable[[HostDeployment], None], machine: HostDeployment) -> bool:
        try:
            action(machine)
        except Unreachable as failure:
            self._fault(machine, f"unreachable: {failure}")
        except (HostFailure, UserError) as failure:
            self._failed = True
            self._fault(machine, f"failed: {failure}")
        else:
            return True
        return False

    def _note(self, machine: HostDeployment, word: str) -> None:
        detailed = word in ("updated", "upgraded")
        self.outcomes[machine.name] = f"{word} ({', '.join(machine.changes)})" if detailed else word

    def _fault(self, machine: HostDeployment, outcome: str) -> None:
        self.faulty.add(machine.name)
        self.outcomes[machine.name] = outcome
