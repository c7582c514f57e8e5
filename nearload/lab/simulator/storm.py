"""One run of `nearload simulate`: a random cluster, a spell of random faults, and then calm."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from coordinator.model.arrays import Floats
from nearload.lab.simulator.host import Host, Workload
from nearload.lab.simulator.networks import pick_network
from nearload.lab.simulator.truth import Truth
from nearload.lab.simulator.world import Violation, Weather, World
from node.config.services import DEFAULT

SITES = (3, 6)
STORM_MS = 10_000
CALM_MS = 60_000  # the longest that recovery may take
HOLD_MS = 1500  # and it must last
TOLERANCE = 0.01
FAULTS = (4, 12)
LONGEST_FAULT_MS = 9000
SIGNING = 0.75  # the share of sites that sign their records
NEW_KEY = 0.5  # of restarts: a new key, an upgrade or a rollback


@dataclass(frozen=True)
class FaultRunResult:
    seed: int
    sites: int
    failure: str | None
    recovery_s: float | None
    """From the end of the faults to the start of a lasting spell within the tolerance."""
    events: list[str]


def run_storm(seed: int, sites: int | None = None, measured: Floats | None = None, services: int = 1) -> FaultRunResult:
    """`services` counts the default one."""
    storm = _Storm(seed, sites, measured, services)
    try:
        return FaultRunResult(seed, len(storm.names), None, storm.run(), storm.events)
    except Violation as violation:
        return FaultRunResult(seed, len(storm.names), str(violation), None, storm.events)
    except Exception as error:
        error.add_note(f"in the simulation of seed {seed}")
        raise


class _Storm:
    def __init__(self, seed: int, sites: int | None, measured: Floats | None, services: int) -> None:
        self.rng = rng = random.Random(seed)
        sites = sites or min(rng.randint(*SITES), SITES[1] if measured is None else len(measured))
        self.names = [f"site-{number}" for number in range(sites)]
        self.events: list[str] = []
        model, self.replicas = rng.choice(["queue", "queue", "linear"]), rng.choice([1, 1, 1, 2])
        shared = {"model": model, "replicas": self.replicas}
        service_ms = rng.choice([20, 50, 200])
        hosts = [
            Host(name, 0, service_ms * rng.uniform(0.7, 1.4), rng.choice([2, 4, 8, 16]), shared | self._trust(name))
            for name in self.names
        ]
        self.world = World(hosts, pick_network(sites, measured, rng), seed)
        self._keys = random.Random(f"keys {seed}")
        for host in hosts:
            self._change_key(host)
        self.services = [DEFAULT, *(f"service-{number}" for number in range(1, services))]
        for service in self.services[1:]:
            self._spread(service)

    def _change_key(self, host: Host) -> None:
        host.secret = self._keys.randbytes(32) if self._keys.random() < SIGNING else None

    def _spread(self, service: str) -> None:
        """One site is sure to host it, for all. Each other may host it, only send, or not have it."""
        rng, service_ms = self.rng, self.rng.choice([20, 50, 200])
        anchor = self._any_host()
        for host in self.world.hosts.values():
            workers = rng.choice([2, 4, 8, 16] if host is anchor else [2, 4, 8, 16, 0, None])
            if workers is not None:
                denied = [name for name in self.names if name != anchor.name and rng.random() < 0.2]
                trust = {"send_deny": denied, "serve_deny": []}
                settings = {"replicas": 1, "trust": trust}
                host.services.append(Workload(service, 0, service_ms * rng.uniform(0.7, 1.4), workers, settings))

    def run(self) -> float:
        world, rng = self.world, self.rng
        self._shift_demand()
        for name in self.names:
            world.start(name)
        faults: list[Callable[[], object]] = [
            *(self._spoil_network, self._pause, self._crash, self._cut_one_way, self._partition),
            *(self._shift_demand, self._fail_backends),
        ]
        for _ in range(rng.randint(*FAULTS)):
            world.at(rng.uniform(0, STORM_MS), rng.choice(faults))
        world.run(STORM_MS)
        self._note("the faults end")
        world.weather = Weather()
        for host in world.hosts.values():
            for workload in host.workloads.values():
                workload.health = 1.0
            if host.site is None:
                world.start(host.name)
        return self._recover({service: Truth(world, service) for service in self.services})

    def _recover(self, truths: dict[str, Truth]) -> float:
        world = self.world

        def is_well() -> bool:
            whole = all(host.daemon.gossip.sites == len(self.names) for host in world.hosts.values())
            return whole and all(truth.error() <= TOLERANCE for truth in truths.values())

        while world.run_until(is_well, STORM_MS + CALM_MS - world.now_ms):
            since_ms = world.now_ms
            if not world.run_until(lambda: not is_well(), HOLD_MS):
                return (since_ms - STORM_MS) / 1000
        known = [host.daemon.gossip.sites for host in world.hosts.values()]
        error, service = max((truth.error(), service) for service, truth in truths.items())
        raise Violation(
            f"{CALM_MS / 1000:g} s after the faults, the cost of {service} is {error:.2%} above the optimum, "
            f"and the sites count {known} members"
        )

    def _trust(self, name: str) -> dict[str, Any]:
        others = [other for other in self.names if other != name]
        # With replicas, each site must keep enough servers for the optimum to exist.
        if self.replicas > 1 or not others or self.rng.random() < 0.7:
            return {}
        return {"trust": {self.rng.choice(["send_deny", "serve_deny"]): [self.rng.choice(others)]}}

    def _note(self, event: str) -> None:
        self.events.append(f"{self.world.now_ms / 1000:6.2f} s  {event}")

    def _for_a_while(self, event: str, undo: Callable[[], object]) -> None:
        duration_ms = min(self.rng.uniform(100, LONGEST_FAULT_MS), STORM_MS - self.world.now_ms)
        self._note(f"{event} for {duration_ms / 1000:.1f} s")
        self.world.at(self.world.now_ms + duration_ms, undo)

    def _any_host(self) -> Host:
        return self.world.hosts[self.rng.choice(self.names)]

    def _shift_demand(self) -> None:
        for service in self.services:
            rng, workloads = self.rng, [host.workloads.get(service) for host in self.world.hosts.values()]
            self._divide(service, [each for each in workloads if each], rng.uniform(0.2, 0.85))

    def _divide(self, service: str, workloads: list[Workload], use: float) -> None:
        capacity = sum(each.concurrency / each.service_ms for each in workloads) * 1000
        weights = [0.05 + self.rng.expovariate(1) ** 2 for _ in workloads]
        for each, weight in zip(workloads, weights, strict=True):
            each.rate = use * capacity * weight / sum(weights) / each.settings["replicas"]
        self._note(f"demand for {service} is " + ", ".join(f"{each.rate:.1f}" for each in workloads) + " requests/s")

    def _spoil_network(self) -> None:
        weather = self.world.weather
        weather.loss, weather.duplication, weather.reordering = (self.rng.uniform(0, 0.3) for _ in range(3))
        self._note(
            f"loss {weather.loss:.0%}, duplication {weather.duplication:.0%}, reordering {weather.reordering:.0%}"
        )

    def _pause(self) -> None:
        host = self._any_host()
        self.world.pause(host.name, LONGEST_FAULT_MS * self.rng.random())
        self._note(f"{host.name} pauses until {host.paused_until_ms / 1000:.2f} s")

    def _crash(self) -> None:
        world, host = self.world, self._any_host()
        if host.site is None:
            return
        leaves = self.rng.random() < 0.25
        # A site that moves must still find a seed.
        moves = self.rng.random() < 0.3 and host.address not in world.seeds
        (world.leave if leaves else world.crash)(host.name)
        if moves:
            host.address = world.new_address()
        if self._keys.random() < NEW_KEY:
            self._change_key(host)
        event = f"{host.name} {'shuts down' if leaves else 'crashes'}{' and moves' if moves else ''}, and is away"
        self._for_a_while(event, lambda: None if host.site else world.start(host.name))

    def _cut(self, event: str, directions: set[tuple[str, str]]) -> None:
        cuts = self.world.weather.cuts
        cuts |= directions
        self._for_a_while(event, lambda: cuts.difference_update(directions))

    def _cut_one_way(self) -> None:
        one, other = self.rng.sample(self.names, 2)
        self._cut(f"nothing passes from {one} to {other}", {(one, other)})

    def _partition(self) -> None:
        half = self.rng.sample(self.names, self.rng.randint(1, len(self.names) - 1))
        across = {(one, other) for one in self.names for other in self.names if (one in half) != (other in half)}
        self._cut(f"{', '.join(sorted(half))} cut off", across)

    def _fail_backends(self) -> None:
        host = self._any_host()
        service = self.rng.choice(list(host.workloads)) if host.services else DEFAULT
        workload = host.workloads[service]
        workload.health = 0.0
        self._for_a_while(f"the backends of {service} at {host.name} fail", lambda: setattr(workload, "health", 1.0))
