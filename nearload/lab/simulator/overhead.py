"""What two features cost a site's control plane in bytes and processor time: many services, and signed records.

Each benchmark simulates clusters that differ only in that feature. The clusters run in turn, in short slices, so that
other work on the machine slows all of them alike. `nearload bench services` and `nearload bench scale --signing-cost`
print the results.
"""

import random
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

from coordinator.model.arrays import Floats
from coordinator.protocol.core import round_ms
from gossip import timing
from gossip.messages import MAX_RECORDS_PER_MESSAGE, Delta
from gossip.prober import WARM_UP_SAMPLES
from nearload.lab.simulator import scale
from nearload.lab.simulator.host import Host, Workload
from nearload.lab.simulator.reference import ReferenceOptimum
from nearload.lab.simulator.world import World, pick_network
from node.peer import codec

SERVICES_SETTLING_MS = 15_000
SERVICES_SLICE_MS = 2000
SIGNING_WARM_UP_MS = 1000
SIGNING_IDLE_MS = 2000
SIGNING_SURGE_ROUNDS = 5
SIGNING_SLICE_MS = 20


class SiteOverhead(NamedTuple):
    """What one site sends and computes. A step is the handling of one message, timer or reading."""

    kb_per_s: float
    cpu_percent: float
    step_p99_ms: float
    step_p999_ms: float


class ServicesOverhead(NamedTuple):
    """What one site sends and computes, in a cluster with one mix of services."""

    kb_per_s: float
    cpu_percent: float
    worst_error: float
    """The largest cost / optimum − 1 among the busy services."""


def _run_in_turn(worlds: Sequence[World], duration_ms: float, slice_ms: float) -> list[SiteOverhead]:
    slices = max(1, round(duration_ms / slice_ms))
    stats = [world.start_timing() for world in worlds]
    for _ in range(slices):
        for world in worlds:
            world.run(slice_ms)
    site_ms = len(worlds[0].hosts) * slices * slice_ms
    overheads = []
    for each in stats:
        permilles = statistics.quantiles(each.steps_ms, n=1000)
        cpu_percent = 100 * sum(each.steps_ms) / site_ms
        overheads.append(SiteOverhead(each.bytes / site_ms, cpu_percent, permilles[989], permilles[998]))
    return overheads


def measure_services(
    sites: int, mixes: list[tuple[int, int]], seconds: float, measured: Floats | None, seed: int
) -> list[ServicesOverhead]:
    """Measure one cluster for each mix. A mix is the number of services, and how many of them are busy."""
    with scale.gc_disabled():
        worlds = [_settled_world(sites, services, busy, measured, seed) for services, busy in mixes]
        overheads = _run_in_turn(worlds, seconds * 1000, SERVICES_SLICE_MS)
    results = []
    for (_, busy), world, overhead in zip(mixes, worlds, overheads, strict=True):
        busy_services = list(next(iter(world.hosts.values())).workloads)[:busy]
        error = max(ReferenceOptimum(world, service).error() for service in busy_services)
        results.append(ServicesOverhead(overhead.kb_per_s, overhead.cpu_percent, error))
    return results


def _settled_world(sites: int, services: int, busy: int, measured: Floats | None, seed: int) -> World:
    """Every site hosts every service. Each busy service gets its own random demand, as in an "exponential" surge."""
    rng = random.Random(seed)
    hosts = [Host(f"site-{number:03}", 0, scale.SERVICE_MS) for number in range(sites)]
    world = World(hosts, pick_network(sites, measured, rng), seed)
    for host in hosts:
        host.services = [Workload(f"service-{number}", 0, scale.SERVICE_MS) for number in range(1, services)]
    for name in list(hosts[0].workloads)[:busy]:
        workloads = [host.workloads[name] for host in hosts]
        weights = [rng.expovariate(1) for _ in hosts]
        for each in workloads:
            each.concurrency = rng.randint(*scale.WORKER_COUNT_RANGE)
            each.noise = scale.DEMAND_NOISE
        demand = scale.MEAN_UTILISATION * sum(each.concurrency for each in workloads) / scale.SERVICE_MS * 1000
        for each, weight in zip(workloads, weights, strict=True):
            each.rate = demand * weight / sum(weights)
    scale.join(world, rng)
    scale.include_plan_building(world)
    world.run(SERVICES_SETTLING_MS)
    return world


def compare_signing(
    sites: int, demand: scale.Demand, measured: Floats | None, seed: int, progress: Callable[[str], object]
) -> dict[str, list[SiteOverhead]]:
    """Return the overhead without and with signed gossip records, while idle ("calm") and at the start of a "surge"."""
    worlds = []
    surges = []
    with scale.gc_disabled():
        progress("starting")
        for signed in (False, True):
            rng = random.Random(seed)
            world = scale.idle_world(sites, measured, seed, rng, signed)
            _start_joined(world, rng)
            scale.include_plan_building(world)
            world.run(SIGNING_WARM_UP_MS)
            worlds.append(world)
            surges.append(scale.draw_surge(world, demand, rng))
        progress("calm")
        calm = _run_in_turn(worlds, SIGNING_IDLE_MS, SIGNING_SLICE_MS)
        progress("surge")
        for world, rates in zip(worlds, surges, strict=True):
            for host, rate in zip(world.hosts.values(), rates, strict=True):
                host.rate = rate
        return {"calm": calm, "surge": _run_in_turn(worlds, SIGNING_SURGE_ROUNDS * round_ms(sites), SIGNING_SLICE_MS)}


def _start_joined(world: World, rng: random.Random) -> None:
    """Start every daemon, and write into it the members, keys and round trips that joining would have taught it.

    A real join takes three probes of every pair, which at 300 sites costs more than the benchmark itself.
    """
    hosts = list(world.hosts.values())
    world.seeds = []
    for host in hosts:
        world.start(host.name)
        world.run(timing.heartbeat_ms(len(hosts)) / len(hosts))
    world.run(SIGNING_WARM_UP_MS)
    for host, round_trips_ms in zip(hosts, world.round_trips_ms.tolist(), strict=True):
        others = {other: ms for other, ms in zip(hosts, round_trips_ms, strict=True) if other is not host}
        _deliver_records(world, host, list(others))
        gossip = host.daemon.gossip
        now_ms = world.clock(host)
        for other, round_trip_ms in others.items():
            gossip.verifier.learn(other.name, other.daemon.gossip.identity.key, now_ms)
            link = gossip.prober.links[other.name]
            link.up = True
            link.terms = other.daemon.default.permissions_for(host.name)
            link.probed_ms = now_ms - rng.uniform(0, timing.idle_probe_interval_ms(len(others)))
            for _ in range(WARM_UP_SAMPLES):
                link.round_trip.add(round_trip_ms)
        host.daemon.reconfigure(host.daemon.config, now_ms)


def _deliver_records(world: World, host: Host, others: list[Host]) -> None:
    """Hand `host` the current gossip records of `others`."""
    for start in range(0, len(others), MAX_RECORDS_PER_MESSAGE):
        some = others[start : start + MAX_RECORDS_PER_MESSAGE]
        delta = Delta(tuple(other.daemon.gossip.identity.aged(world.clock(other)) for other in some))
        envelope = codec.Envelope(host.daemon.config.cluster, some[0].name, 0, host.name, (delta,))
        host.daemon.receive(codec.encode(envelope), world.clock(host))
