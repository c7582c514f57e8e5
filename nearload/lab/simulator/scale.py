"""`nearload bench scale`: how fast a large simulated cluster converges, and what that costs each site.

The cluster joins while nearly idle. Then demand jumps (a *surge*), and we time how long the plan takes to come close to
the exact optimum. After a long idle period the same surge comes again. A *round* is the period in which each site
starts one balancing step with a peer; it grows with the size of the cluster.
"""

import gc
import math
import random
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from coordinator.model.arrays import Floats
from coordinator.protocol.core import round_ms
from gossip.timing import heartbeat_ms
from nearload.lab.simulator.host import Host
from nearload.lab.simulator.reference import ReferenceOptimum
from nearload.lab.simulator.world import MEASURE_MS, NetworkStats, World, pick_network
from node.config.services import DEFAULT
from node.control.site import ControlPlane
from node.control.steering import PlanBuilder

Demand = Literal["exponential", "peak"]  # a surge is spread unevenly over all sites, or arrives at one site
SERVICE_MS = 100
WORKER_COUNT_RANGE = (4, 20)  # speeds differ by up to 1:5, as in the paper
IDLE_UTILISATION = 0.05
MEAN_UTILISATION = 0.6  # of the whole cluster, in an "exponential" surge
PEAK_UTILISATION = 0.3  # of the whole cluster, in a "peak" surge
JOIN_LIMIT_MS = 60_000
MAX_ROUNDS = 60  # a cluster that needs more is reported as not converging
SETTLING_ROUNDS = 8  # that pass before a cluster counts as settled
DEMAND_NOISE = 0.1  # the relative standard deviation of demand readings in a settled cluster
IDLE_MS = 600_000  # between the two surges
METERED_MS = 40_000  # the end of that idle period, which is all that the estimators remember


@dataclass(frozen=True)
class ScaleResult:
    """The figures of one run. A time to converge is None if the cluster never came that close to the optimum.

    The `again_` times are the seconds that the second surge took. Traffic and processor time are those of one site,
    once the cluster has settled, except for `busy_kb_per_s`, which is measured while it converges.
    """

    round_s: float
    seconds_to_2_percent: float | None
    seconds_to_01_percent: float | None
    messages_per_s: float
    kb_per_s: float
    cpu_percent: float
    busy_kb_per_s: float
    step_p999_ms: float
    step_max_ms: float
    again_to_2_percent: float | None
    again_to_01_percent: float | None


def measure_scale(
    sites: int, demand: Demand, measured: Floats | None, seed: int, progress: Callable[[str], object], signed: bool
) -> ScaleResult:
    """Run the benchmark for one cluster. `progress` is called with the name of each stage."""
    rng = random.Random(seed)
    world = idle_world(sites, measured, seed, rng, signed)
    with gc_disabled():
        progress("joining")
        join(world, rng)
        return _measure(world, draw_surge(world, demand, rng), progress)


@contextmanager
def gc_disabled() -> Iterator[None]:
    """A garbage collection would scan every site's objects at once, and be charged to one site's step."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def idle_world(sites: int, measured: Floats | None, seed: int, rng: random.Random, signed: bool) -> World:
    """Build a cluster with random capacities and little demand. Its daemons are not started."""
    hosts = [Host(f"site-{number:03}", 0, SERVICE_MS, rng.randint(*WORKER_COUNT_RANGE)) for number in range(sites)]
    for host in hosts:
        host.rate = IDLE_UTILISATION * host.concurrency / SERVICE_MS * 1000
        host.secret = host.name.encode() if signed else None
    return World(hosts, pick_network(sites, measured, rng), seed)


def draw_surge(world: World, demand: Demand, rng: random.Random) -> list[float]:
    """Return each host's requests per second during a surge."""
    hosts = world.hosts.values()
    capacity = sum(host.concurrency for host in hosts) / SERVICE_MS * 1000
    weights = [rng.expovariate(1) for _ in hosts] if demand == "exponential" else [1.0] + [0.0] * (len(hosts) - 1)
    added = capacity * ((MEAN_UTILISATION if demand == "exponential" else PEAK_UTILISATION) - IDLE_UTILISATION)
    return [host.rate + added * weight / sum(weights) for host, weight in zip(hosts, weights, strict=True)]


def join(world: World, rng: random.Random) -> None:
    """Start every daemon, and run until each can send requests to all peers within reach."""
    hosts = world.hosts.values()
    for host in hosts:
        world.start(host.name)
        world.run(rng.uniform(0, 10))
    reachable = (world.round_trips_ms < 1000).sum(axis=1) - 1  # a peer that is a second away is not waited for
    world.run_until(
        lambda: all(
            len(host.daemon.default.view.usable) >= peers for host, peers in zip(hosts, reachable, strict=True)
        ),
        JOIN_LIMIT_MS,
        step_ms=1000,
    )
    world.run(2000)


def _measure(world: World, surge: list[float], progress: Callable[[str], object]) -> ScaleResult:
    sites = len(world.hosts)
    start_ms = world.now_ms
    round_length_ms = round_ms(sites)
    idle = [host.rate for host in world.hosts.values()]
    include_plan_building(world)
    busy = world.start_timing()
    progress("converging")
    seconds = _converge(world, surge)
    busy_s = max(0.1, (world.now_ms - start_ms) / 1000)
    busy_bytes = busy.bytes
    progress("settling")
    # Real traffic is never quite steady, and its noise keeps sites rewriting their reports.
    for host in world.hosts.values():
        host.noise = DEMAND_NOISE
    world.run(SETTLING_ROUNDS * round_length_ms)
    settled = world.start_timing()
    settled_s = max(5.0, heartbeat_ms(sites) / 1000)
    world.run(settled_s * 1000)
    steps_ms = busy.steps_ms + settled.steps_ms
    world.timed = False
    world.after_step = None
    world.stats = NetworkStats()
    progress("idling")
    _converge(world, idle)
    _skip_idle_period(world)
    world.run(SETTLING_ROUNDS * round_length_ms)
    progress("converging again")
    again = _converge(world, surge)
    return ScaleResult(
        round_s=round_length_ms / 1000,
        seconds_to_2_percent=seconds[0],
        seconds_to_01_percent=seconds[1],
        messages_per_s=settled.messages / sites / settled_s,
        kb_per_s=settled.bytes / sites / settled_s / 1000,
        cpu_percent=sum(settled.steps_ms) / sites / settled_s / 10,
        busy_kb_per_s=busy_bytes / sites / busy_s / 1000,
        step_p999_ms=statistics.quantiles(steps_ms, n=1000)[-1],
        step_max_ms=max(steps_ms),
        again_to_2_percent=again[0],
        again_to_01_percent=again[1],
    )


def _converge(world: World, rates: list[float]) -> list[float | None]:
    """Set a steady demand, and return the seconds until the cost is within 2% and within 0.1% of the optimum."""
    for host, rate in zip(world.hosts.values(), rates, strict=True):
        host.rate = rate
        host.noise = 0.0
    reference = ReferenceOptimum(world)
    start_ms = world.now_ms
    seconds = []
    for tolerance in (0.02, 0.001):
        left_ms = start_ms + MAX_ROUNDS * round_ms(len(rates)) - world.now_ms
        reached = world.run_until(lambda limit=tolerance: reference.error() <= limit, left_ms)  # type: ignore[misc]
        seconds.append((world.now_ms - start_ms) / 1000 if reached else None)
    return seconds


def _skip_idle_period(world: World) -> None:
    """Advance by `IDLE_MS` without simulating messages, which would take an hour at 300 sites and move no load.

    Two things do change in an idle site: its gossip reserve (a token bucket for publishing changes) refills, and its
    estimator forgets the surge. So the daemons are paused, and only those two are fed the readings that they miss.
    """
    for host in world.hosts.values():
        world.pause(host.name, IDLE_MS)
        publisher = host.daemon._publisher
        start_ms = world.clock(host)
        for reading in range(1, round(IDLE_MS / MEASURE_MS)):
            publisher.due(
                publisher.published, {DEFAULT: 0.0}, host.daemon.gossip.sites, start_ms + reading * MEASURE_MS
            )
            if reading * MEASURE_MS > IDLE_MS - METERED_MS:
                counters = host.read(world.now_ms + reading * MEASURE_MS, random.Random(0))[DEFAULT]
                host.daemon.default.meter.update(counters, start_ms + reading * MEASURE_MS, math.inf)
    world.run(IDLE_MS)


def include_plan_building(world: World) -> None:
    """Make each step also build the data plane's plan when the daemon would, so that the step's time includes it."""
    builders = {host.daemon: PlanBuilder(host.daemon) for host in world.hosts.values()}
    last_counters: dict[ControlPlane, object] = {}

    def build_plans(site: ControlPlane) -> None:
        was_read = last_counters.get(site) is not site.default.counters
        last_counters[site] = site.default.counters
        # Plans are built lazily, as they are consumed.
        list(builders[site].after_reading(0) if was_read else builders[site].for_new_rows(0))

    for site in builders:
        build_plans(site)
    world.after_step = build_plans
