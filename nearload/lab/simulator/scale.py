"""How fast a large cluster converges, and what that costs each site."""

import gc
import math
import random
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from coordinator.model.arrays import Floats
from coordinator.protocol.core import round_ms
from gossip.timing import heartbeat_ms
from nearload.lab.simulator.host import Host
from nearload.lab.simulator.networks import pick_network
from nearload.lab.simulator.truth import Truth
from nearload.lab.simulator.world import MEASURE_MS, NetworkStats, World
from node.config.services import DEFAULT
from node.control.site import ControlPlane
from node.control.steering import PlanBuilder

Demand = Literal["exponential", "peak"]
SERVICE_MS = 100
WORKERS = (4, 20)  # speeds differ by up to 1:5, as in the paper
IDLE_USE = 0.05
MEAN_USE = 0.6
PEAK_USE = 0.3  # of the whole cluster's capacity, all at one site
JOIN_LIMIT_MS = 60_000
LIMIT_ROUNDS = 60
SETTLING_ROUNDS = 8
LIVE_NOISE = 0.1
METERED_MS = 40_000
CALM_MS = 600_000  # between the two surges


@dataclass(frozen=True)
class Scaling:
    sites: int
    demand: Demand
    round_s: float
    seconds_to_2_percent: float | None
    seconds_to_01_percent: float | None
    messages_per_s: float
    """Like the next two: sent by one site, once settled."""
    kb_per_s: float
    cpu_percent: float
    busy_kb_per_s: float
    """While converging."""
    step_p999_ms: float
    step_max_ms: float
    again_to_2_percent: float | None
    """Like the next: the seconds that the same surge takes, when it comes back after a calm."""
    again_to_01_percent: float | None


def measure_scale(
    sites: int, demand: Demand, measured: Floats | None, seed: int, progress: Callable[[str], object], signed: bool
) -> Scaling:
    """The cluster joins while idle. Then demand appears at once, and the clock starts. Later it does so again."""
    rng = random.Random(seed)
    world = idle_world(sites, measured, seed, rng, signed)
    # A collection here would walk every site's objects at once, and be charged to one site's step.
    gc.disable()
    try:
        progress("joining")
        join(world, rng)
        return _measure(world, demand, draw_surge(world, demand, rng), progress)
    finally:
        gc.enable()


def idle_world(sites: int, measured: Floats | None, seed: int, rng: random.Random, signed: bool) -> World:
    hosts = [Host(f"site-{number:03}", 0, SERVICE_MS, rng.randint(*WORKERS)) for number in range(sites)]
    for host in hosts:
        host.rate = IDLE_USE * host.concurrency / SERVICE_MS * 1000
        host.secret = host.name.encode() if signed else None
    return World(hosts, pick_network(sites, measured, rng), seed)


def draw_surge(world: World, demand: Demand, rng: random.Random) -> list[float]:
    """Each host's rate."""
    hosts = world.hosts.values()
    capacity = sum(host.concurrency for host in hosts) / SERVICE_MS * 1000
    weights = [rng.expovariate(1) for _ in hosts] if demand == "exponential" else [1.0] + [0.0] * (len(hosts) - 1)
    added = capacity * ((MEAN_USE if demand == "exponential" else PEAK_USE) - IDLE_USE)
    return [host.rate + added * weight / sum(weights) for host, weight in zip(hosts, weights, strict=True)]


def join(world: World, rng: random.Random) -> None:
    hosts = world.hosts.values()
    for host in hosts:
        world.start(host.name)
        world.run(rng.uniform(0, 10))
    reachable = (world.round_trips_ms < 1000).sum(axis=1) - 1
    world.run_until(
        lambda: all(
            len(host.daemon.default.view.usable) >= peers for host, peers in zip(hosts, reachable, strict=True)
        ),
        JOIN_LIMIT_MS,
        step_ms=1000,
    )
    world.run(2000)


def _measure(world: World, demand: Demand, surge: list[float], progress: Callable[[str], object]) -> Scaling:
    sites, start_ms = len(world.hosts), world.now_ms
    length_ms = round_ms(sites)
    idle = [host.rate for host in world.hosts.values()]
    steer_as_the_daemon_does(world)
    world.timed, world.tally = True, (busy := NetworkStats())
    progress("converging")
    seconds = _converge(world, surge)
    busy_s = max(0.1, (world.now_ms - start_ms) / 1000)
    busy_bytes = busy.bytes
    progress("settling")
    # Real traffic is never quite steady, and its noise keeps sites rewriting their reports.
    for host in world.hosts.values():
        host.noise = LIVE_NOISE
    world.run(SETTLING_ROUNDS * length_ms)
    world.tally = calm = NetworkStats()
    calm_s = max(5.0, heartbeat_ms(sites) / 1000)
    world.run(calm_s * 1000)
    steps_ms = busy.steps_ms + calm.steps_ms
    world.timed, world.after_step, world.tally = False, None, NetworkStats()
    progress("calming down")
    _converge(world, idle)
    _skip_calm(world)
    world.run(SETTLING_ROUNDS * length_ms)
    progress("converging again")
    again = _converge(world, surge)
    return Scaling(
        sites=sites,
        demand=demand,
        round_s=length_ms / 1000,
        seconds_to_2_percent=seconds[0],
        seconds_to_01_percent=seconds[1],
        messages_per_s=calm.messages / sites / calm_s,
        kb_per_s=calm.bytes / sites / calm_s / 1000,
        cpu_percent=sum(calm.steps_ms) / sites / calm_s / 10,
        busy_kb_per_s=busy_bytes / sites / busy_s / 1000,
        step_p999_ms=statistics.quantiles(steps_ms, n=1000)[-1],
        step_max_ms=max(steps_ms),
        again_to_2_percent=again[0],
        again_to_01_percent=again[1],
    )


def _converge(world: World, rates: list[float]) -> list[float | None]:
    """Sets a steady demand, and gives the seconds until the cost is within 2% and 0.1% of its optimum."""
    for host, rate in zip(world.hosts.values(), rates, strict=True):
        host.rate, host.noise = rate, 0.0
    truth, start_ms = Truth(world), world.now_ms
    seconds = []
    for tolerance in (0.02, 0.001):
        left_ms = start_ms + LIMIT_ROUNDS * round_ms(len(rates)) - world.now_ms
        reached = world.run_until(lambda limit=tolerance: truth.error() <= limit, left_ms)  # type: ignore[misc]
        seconds.append((world.now_ms - start_ms) / 1000 if reached else None)
    return seconds


def _skip_calm(world: World) -> None:
    """Every message of ten minutes would take an hour at 300 sites, and move no load.

    What does change in a calm is each site's gossip reserve. So the daemons are paused, and only their publishers are
    asked, at every reading that they miss. Their meters get the last readings, which is all that they would remember.
    """
    for host in world.hosts.values():
        world.pause(host.name, CALM_MS)
        publisher, sites, start_ms = host.daemon._publisher, host.daemon.gossip.sites, world.clock(host)
        for reading in range(1, round(CALM_MS / MEASURE_MS)):
            publisher.due(publisher.published, {DEFAULT: 0.0}, sites, start_ms + reading * MEASURE_MS)
            if reading * MEASURE_MS > CALM_MS - METERED_MS:
                counters = host.read(world.now_ms + reading * MEASURE_MS, random.Random(0))[DEFAULT]
                host.daemon.default.meter.update(counters, start_ms + reading * MEASURE_MS, math.inf)
    world.run(CALM_MS)


def steer_as_the_daemon_does(world: World) -> None:
    """A step's time includes the snapshot for the data plane, made after each reading and each new row."""
    planners = {host.daemon: PlanBuilder(host.daemon) for host in world.hosts.values()}
    seen: dict[ControlPlane, object] = {}

    def steer(site: ControlPlane) -> None:
        was_read, seen[site] = seen.get(site) is not site.default.counters, site.default.counters
        list(planners[site].after_reading(0) if was_read else planners[site].for_new_rows(0))

    for site in planners:
        steer(site)
    world.after_step = steer
