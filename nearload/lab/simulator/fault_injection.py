"""Fault injection: one seeded run of `nearload simulate`.

A run builds a random cluster, injects random faults for ten seconds of virtual time, and then ends them all. It checks
safety throughout, since `World` checks each site's plan after every step. It checks liveness at the end: all sites must
know each other again, and the cost of their plan must come close to the exact optimum and stay there.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from coordinator.model.arrays import Floats
from nearload.lab.simulator.host import Host, Workload
from nearload.lab.simulator.reference import ReferenceOptimum
from nearload.lab.simulator.world import NetworkFaults, Violation, World, pick_network
from node.config.services import DEFAULT

SITE_COUNT_RANGE = (3, 6)
FAULT_PERIOD_MS = 10_000
MAX_RECOVERY_MS = 60_000  # from the end of the faults
STABLE_MS = 1500  # for how long the cluster must stay recovered
TOLERANCE = 0.01  # how far above the optimum the cost of a recovered cluster may be
FAULT_COUNT_RANGE = (4, 12)
LONGEST_FAULT_MS = 9000
SIGNING_PROBABILITY = 0.75  # that a site signs its gossip records
NEW_KEY_PROBABILITY = 0.5  # that a restart redraws the signing key, as a new certificate, upgrade or rollback does
SERVICE_TIMES_MS = (20, 50, 200)
WORKER_COUNTS = (2, 4, 8, 16)


@dataclass(frozen=True)
class FaultRunResult:
    """The result of one seed. `failure` describes the invariant that was broken, if any."""

    failure: str | None
    recovery_s: float | None
    """The time from the end of the faults until the cluster had recovered for good. None if the run failed."""
    events: list[str]
    """A line for each injected fault."""


def run_with_faults(
    seed: int, sites: int | None = None, measured: Floats | None = None, services: int = 1
) -> FaultRunResult:
    """Run one seed. `measured` is a matrix of round trips to draw sites from. `services` includes the default one."""
    run = _FaultRun(seed, sites, measured, services)
    try:
        return FaultRunResult(None, run.run(), run.events)
    except Violation as violation:
        return FaultRunResult(str(violation), None, run.events)
    except Exception as error:
        error.add_note(f"in the simulation of seed {seed}")
        raise


class _FaultRun:
    """A random cluster, and the faults that can be injected into it."""

    def __init__(self, seed: int, sites: int | None, measured: Floats | None, services: int) -> None:
        self.rng = rng = random.Random(seed)
        sites = sites or min(rng.randint(*SITE_COUNT_RANGE), SITE_COUNT_RANGE[1] if measured is None else len(measured))
        self.names = [f"site-{number}" for number in range(sites)]
        self.events: list[str] = []
        model = rng.choice(["queue", "queue", "linear"])
        self.replicas = rng.choice([1, 1, 1, 2])
        shared = {"model": model, "replicas": self.replicas}
        service_ms = rng.choice(SERVICE_TIMES_MS)
        hosts = [
            Host(name, 0, service_ms * rng.uniform(0.7, 1.4), rng.choice(WORKER_COUNTS), shared | self._trust(name))
            for name in self.names
        ]
        self.world = World(hosts, pick_network(sites, measured, rng), seed)
        # A generator of their own, so that signing does not change which faults a seed gives.
        self._keys = random.Random(f"keys {seed}")
        for host in hosts:
            self._change_key(host)
        self.services = [DEFAULT, *(f"service-{number}" for number in range(1, services))]
        for service in self.services[1:]:
            self._add_service(service)

    def _change_key(self, host: Host) -> None:
        host.secret = self._keys.randbytes(32) if self._keys.random() < SIGNING_PROBABILITY else None

    def _add_service(self, service: str) -> None:
        """One site hosts the service, and all may send to it. Any other may host it, only send, or not have it."""
        rng = self.rng
        service_ms = rng.choice(SERVICE_TIMES_MS)
        anchor = self._any_host()
        for host in self.world.hosts.values():
            workers = rng.choice(WORKER_COUNTS if host is anchor else (*WORKER_COUNTS, 0, None))
            if workers is not None:
                denied = [name for name in self.names if name != anchor.name and rng.random() < 0.2]
                settings = {"replicas": 1, "trust": {"send_deny": denied, "serve_deny": []}}
                host.services.append(Workload(service, 0, service_ms * rng.uniform(0.7, 1.4), workers, settings))

    def run(self) -> float:
        """Inject the faults, and return the seconds that recovery took. Raises `Violation` if the run fails."""
        world = self.world
        self._shift_demand()
        for name in self.names:
            world.start(name)
        faults: list[Callable[[], object]] = [
            *(self._degrade_network, self._pause, self._crash, self._cut_one_way, self._partition),
            *(self._shift_demand, self._fail_backends),
        ]
        for _ in range(self.rng.randint(*FAULT_COUNT_RANGE)):
            world.at(self.rng.uniform(0, FAULT_PERIOD_MS), self.rng.choice(faults))
        world.run(FAULT_PERIOD_MS)
        self._log("the faults end")
        world.faults = NetworkFaults()
        for host in world.hosts.values():
            for workload in host.workloads.values():
                workload.health = 1.0
            if host.site is None:
                world.start(host.name)
        return self._recover({service: ReferenceOptimum(world, service) for service in self.services})

    def _recover(self, references: dict[str, ReferenceOptimum]) -> float:
        world = self.world

        def has_recovered() -> bool:
            all_joined = all(host.daemon.gossip.sites == len(self.names) for host in world.hosts.values())
            return all_joined and all(reference.error() <= TOLERANCE for reference in references.values())

        while world.run_until(has_recovered, FAULT_PERIOD_MS + MAX_RECOVERY_MS - world.now_ms):
            since_ms = world.now_ms
            if not world.run_until(lambda: not has_recovered(), STABLE_MS):
                return (since_ms - FAULT_PERIOD_MS) / 1000
        known = [host.daemon.gossip.sites for host in world.hosts.values()]
        error, service = max((reference.error(), service) for service, reference in references.items())
        raise Violation(
            f"{MAX_RECOVERY_MS / 1000:g} s after the faults, the cost of {service} is {error:.2%} above the optimum, "
            f"and the sites count {known} members"
        )

    def _trust(self, name: str) -> dict[str, Any]:
        """Return config keys that sometimes forbid this site to send to, or to serve, one random peer."""
        others = [other for other in self.names if other != name]
        # With replicas, each site must keep enough servers for the optimum to exist.
        if self.replicas > 1 or not others or self.rng.random() < 0.7:
            return {}
        return {"trust": {self.rng.choice(["send_deny", "serve_deny"]): [self.rng.choice(others)]}}

    def _log(self, event: str) -> None:
        self.events.append(f"{self.world.now_ms / 1000:6.2f} s  {event}")

    def _undo_later(self, event: str, undo: Callable[[], object]) -> None:
        """Log a fault, and schedule `undo` for a random time within the fault period."""
        duration_ms = min(self.rng.uniform(100, LONGEST_FAULT_MS), FAULT_PERIOD_MS - self.world.now_ms)
        self._log(f"{event} for {duration_ms / 1000:.1f} s")
        self.world.at(self.world.now_ms + duration_ms, undo)

    def _any_host(self) -> Host:
        return self.world.hosts[self.rng.choice(self.names)]

    def _shift_demand(self) -> None:
        for service in self.services:
            self._draw_demand(service)

    def _draw_demand(self, service: str) -> None:
        """Choose the utilisation of the whole cluster, and divide that demand unevenly between the sites."""
        workloads = [host.workloads[service] for host in self.world.hosts.values() if service in host.workloads]
        utilisation = self.rng.uniform(0.2, 0.85)
        capacity = sum(each.concurrency / each.service_ms for each in workloads) * 1000
        weights = [0.05 + self.rng.expovariate(1) ** 2 for _ in workloads]
        for each, weight in zip(workloads, weights, strict=True):
            each.rate = utilisation * capacity * weight / sum(weights) / each.settings["replicas"]
        self._log(f"demand for {service} is " + ", ".join(f"{each.rate:.1f}" for each in workloads) + " requests/s")

    def _degrade_network(self) -> None:
        faults = self.world.faults
        faults.loss, faults.duplication, faults.reordering = (self.rng.uniform(0, 0.3) for _ in range(3))
        self._log(f"loss {faults.loss:.0%}, duplication {faults.duplication:.0%}, reordering {faults.reordering:.0%}")

    def _pause(self) -> None:
        host = self._any_host()
        self.world.pause(host.name, LONGEST_FAULT_MS * self.rng.random())
        self._log(f"{host.name} pauses until {host.paused_until_ms / 1000:.2f} s")

    def _crash(self) -> None:
        world = self.world
        host = self._any_host()
        if host.site is None:
            return
        leaves = self.rng.random() < 0.25
        # The addresses in the `join` lists stay, or a restarted site could not find the cluster.
        moves = self.rng.random() < 0.3 and host.address not in world.seeds
        (world.leave if leaves else world.crash)(host.name)
        if moves:
            host.address = world.new_address()
        if self._keys.random() < NEW_KEY_PROBABILITY:
            self._change_key(host)
        event = f"{host.name} {'shuts down' if leaves else 'crashes'}{' and moves' if moves else ''}, and is away"
        self._undo_later(event, lambda: None if host.site else world.start(host.name))

    def _cut(self, event: str, directions: set[tuple[str, str]]) -> None:
        cuts = self.world.faults.cuts
        cuts |= directions
        self._undo_later(event, lambda: cuts.difference_update(directions))

    def _cut_one_way(self) -> None:
        one, other = self.rng.sample(self.names, 2)
        self._cut(f"nothing passes from {one} to {other}", {(one, other)})

    def _partition(self) -> None:
        group = self.rng.sample(self.names, self.rng.randint(1, len(self.names) - 1))
        across = {(one, other) for one in self.names for other in self.names if (one in group) != (other in group)}
        self._cut(f"{', '.join(sorted(group))} cut off", across)

    def _fail_backends(self) -> None:
        host = self._any_host()
        service = self.rng.choice(list(host.workloads)) if host.services else DEFAULT
        workload = host.workloads[service]
        workload.health = 0.0
        self._undo_later(f"the backends of {service} at {host.name} fail", lambda: setattr(workload, "health", 1.0))
