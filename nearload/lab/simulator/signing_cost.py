"""What signed records cost: two equal clusters, of which one signs, through a calm and the start of a surge."""

import gc
import random
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

from coordinator.model.arrays import Floats
from coordinator.protocol.core import round_ms
from gossip import timing
from gossip.messages import MAX_RECORDS_PER_MESSAGE, Delta
from gossip.prober import WARM_UP_SAMPLES
from nearload.lab.simulator.host import Host
from nearload.lab.simulator.scale import Demand, draw_surge, idle_world, steer_as_the_daemon_does
from nearload.lab.simulator.world import NetworkStats, World
from node.peer import codec

WARM_UP_MS = 1000
CALM_MS = 2000
SURGE_ROUNDS = 5
TURN_MS = 20  # the clusters take turns, so that other work on the machine slows both alike


class SigningOverhead(NamedTuple):
    """Of one site."""

    kb_per_s: float
    cpu_percent: float
    step_p99_ms: float
    step_p999_ms: float


def compare_signing(
    sites: int, demand: Demand, measured: Floats | None, seed: int, progress: Callable[[str], object]
) -> dict[str, tuple[SigningOverhead, SigningOverhead]]:
    """For each phase, the cost unsigned and signed."""
    rngs = [random.Random(seed), random.Random(seed)]
    worlds = [idle_world(sites, measured, seed, rng, signed) for rng, signed in zip(rngs, (False, True), strict=True)]
    gc.disable()  # a collection would be charged to one site's step
    try:
        progress("starting")
        for world, rng in zip(worlds, rngs, strict=True):
            _start_joined(world, rng)
            steer_as_the_daemon_does(world)
            world.run(WARM_UP_MS)
        progress("calm")
        calm = _run(worlds, CALM_MS)
        progress("surge")
        for world, rng in zip(worlds, rngs, strict=True):
            for host, rate in zip(world.hosts.values(), draw_surge(world, demand, rng), strict=True):
                host.rate = rate
        return {"calm": calm, "surge": _run(worlds, SURGE_ROUNDS * round_ms(sites))}
    finally:
        gc.enable()


def _run(worlds: Sequence[World], duration_ms: float) -> tuple[SigningOverhead, SigningOverhead]:
    turns, costs = round(duration_ms / TURN_MS), []
    for world in worlds:
        world.timed, world.tally = True, NetworkStats()
    for world in [*worlds] * turns:
        world.run(TURN_MS)
    for world in worlds:
        site_ms, steps_ms = len(world.hosts) * turns * TURN_MS, world.tally.steps_ms
        permilles = statistics.quantiles(steps_ms, n=1000)
        costs.append(
            SigningOverhead(world.tally.bytes / site_ms, 100 * sum(steps_ms) / site_ms, permilles[989], permilles[998])
        )
    return costs[0], costs[1]


def _start_joined(world: World, rng: random.Random) -> None:
    """Joining by messages takes three probes of every pair, which at 300 sites is more than all that is measured."""
    hosts, world.seeds = list(world.hosts.values()), []
    for host in hosts:
        world.start(host.name)
        world.run(timing.heartbeat_ms(len(hosts)) / len(hosts))
    world.run(WARM_UP_MS)
    for host, round_trips_ms in zip(hosts, world.round_trips_ms.tolist(), strict=True):
        others = {other: ms for other, ms in zip(hosts, round_trips_ms, strict=True) if other is not host}
        _tell_of(world, host, list(others))
        gossip, now_ms = host.daemon.gossip, world.clock(host)
        for other, round_trip_ms in others.items():
            gossip.verifier.learn(other.name, other.daemon.gossip.identity.key, now_ms)
            link = gossip.prober.links[other.name]
            link.up, link.terms = True, other.daemon.default.terms_for(host.name)
            link.probed_ms = now_ms - rng.uniform(0, timing.idle_probe_interval_ms(len(others)))
            for _ in range(WARM_UP_SAMPLES):
                link.round_trip.add(round_trip_ms)
        host.daemon.reconfigure(host.daemon.config, now_ms)


def _tell_of(world: World, host: Host, others: list[Host]) -> None:
    for start in range(0, len(others), MAX_RECORDS_PER_MESSAGE):
        some = others[start : start + MAX_RECORDS_PER_MESSAGE]
        delta = Delta(tuple(other.daemon.gossip.identity.aged(world.clock(other)) for other in some))
        envelope = codec.Envelope(host.daemon.config.cluster, some[0].name, 0, host.name, (delta,))
        host.daemon.receive(codec.encode(envelope), world.clock(host))
