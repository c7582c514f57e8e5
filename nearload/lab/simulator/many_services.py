"""What further services cost a site's control plane, beside one service on the same sites and the same network."""

import gc
import random
from dataclasses import dataclass

from coordinator.model.arrays import Floats
from nearload.lab.simulator.host import Host, Workload
from nearload.lab.simulator.networks import pick_network
from nearload.lab.simulator.scale import LIVE_NOISE, MEAN_USE, SERVICE_MS, WORKERS, join, steer_as_the_daemon_does
from nearload.lab.simulator.truth import Truth
from nearload.lab.simulator.world import NetworkStats, World

SETTLING_MS = 15_000
SLICE_MS = 2000


@dataclass(frozen=True)
class ServicesOverhead:
    services: int
    busy: int
    kb_per_s: float
    """Like the next: of one site."""
    cpu_percent: float
    worst_error: float
    """How far the busy service that is furthest from its optimum is above it."""


def measure_services(
    sites: int, mixes: list[tuple[int, int]], seconds: float, measured: Floats | None, seed: int
) -> list[ServicesOverhead]:
    """A mix is the services in all, and those that are busy. The clusters take turns, so drift affects all alike."""
    gc.disable()  # a collection would walk every site's objects at once, and be charged to one site's step
    try:
        worlds = [_settled(sites, services, busy, measured, seed) for services, busy in mixes]
        slices = max(1, round(seconds * 1000 / SLICE_MS))
        for _ in range(slices):
            for world in worlds:
                world.run(SLICE_MS)
    finally:
        gc.enable()
    site_s = sites * slices * SLICE_MS / 1000
    costs = []
    for (services, busy), world in zip(mixes, worlds, strict=True):
        names = list(next(iter(world.hosts.values())).workloads)[:busy]
        error = max(Truth(world, name).error() for name in names)
        costs.append(
            ServicesOverhead(
                services, busy, world.tally.bytes / site_s / 1000, sum(world.tally.steps_ms) / site_s / 10, error
            )
        )
    return costs


def _settled(sites: int, services: int, busy: int, measured: Floats | None, seed: int) -> World:
    """Every site hosts every service. Each busy one has the demand of `bench scale`, drawn for itself."""
    rng = random.Random(seed)
    hosts = [Host(f"site-{number:03}", 0, SERVICE_MS) for number in range(sites)]
    world = World(hosts, pick_network(sites, measured, rng), seed)
    for host in hosts:
        host.services = [Workload(f"service-{number}", 0, SERVICE_MS) for number in range(1, services)]
    for name in list(hosts[0].workloads)[:busy]:
        workloads, weights = [host.workloads[name] for host in hosts], [rng.expovariate(1) for _ in hosts]
        for each in workloads:
            each.concurrency, each.noise = rng.randint(*WORKERS), LIVE_NOISE
        demand = MEAN_USE * sum(each.concurrency for each in workloads) / SERVICE_MS * 1000
        for each, weight in zip(workloads, weights, strict=True):
            each.rate = demand * weight / sum(weights)
    join(world, rng)
    steer_as_the_daemon_does(world)
    world.run(SETTLING_MS)
    world.timed, world.tally = True, NetworkStats()
    return world
