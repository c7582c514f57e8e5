"""What happens in a scene: who asks for how much work, and when. Times are in ms."""

import itertools
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nearload.lab.traffic.arrivals import Pattern, draw_arrivals
from nearload.lab.traffic.workload import BATCH_SLOWDOWN, QUICK_FACTOR, BackendKind, Distribution, draw_work_ms

LOADED = ("one-hot", "hot-region", "tight")
STEADY = ("calm", *LOADED)
STEP, TRACE, NEW_MIX, BROKEN_SITE, BAD_PATH = "step", "trace", "new-mix", "broken-site", "bad-path"
CONVERSATIONS = ("conversations", "light-conversations")
SCENE_NAMES = (*STEADY, "flash-crowd", "sun", "slowdown", NEW_MIX, BROKEN_SITE, BAD_PATH, *CONVERSATIONS, STEP, TRACE)
SUN_STEPS = 24
MAX_UTILISATION = 0.9
BAD_PATH_SHARE = 0.2
TURNS = 8  # of a conversation, on average
PAUSE_WORKS = 10  # between two turns, in mean works
HOT_KEY_SHARE = 0.25  # of the first site's requests
DATABASE_SHARE = 0.5  # of all the sites' workers


@dataclass(frozen=True)
class Topology:
    names: Sequence[str]
    workers: Sequence[int]
    rtt_ms: Sequence[Sequence[float]]

    def by_distance(self, origin: int) -> list[int]:
        return sorted(range(len(self.names)), key=lambda site: (site != origin, self.rtt_ms[origin][site]))


class SceneRequest(NamedTuple):
    at_ms: float
    origin: int
    work_ms: float
    fails: bool = False
    """Any backend answers it with 503 at once."""
    key: int = 0
    """Its conversation."""


class ScenePhase(NamedTuple):
    from_ms: float
    utilisation: Sequence[float]
    """Each site's own demand, as a share of its capacity at full speed."""
    slowdown: Sequence[float]
    broken: Sequence[int] = ()
    """The sites whose backends answer everything with 429 at once."""
    quick: Sequence[int] = ()
    """The sites whose users ask only for the quick part of mixed work."""


class Trace(NamedTuple):
    times: Sequence[float]
    """Rising from 0, in any unit."""
    sizes: Sequence[float]
    """With a mean of 1."""


@dataclass(frozen=True)
class Scene:
    """It starts cold. Requests that arrive before `warm_up_ms` are served, but not counted."""

    name: str
    topology: Topology
    work_ms: float
    distribution: str
    warm_up_ms: float
    end_ms: float
    phases: Sequence[ScenePhase]
    trace: Trace | None = None
    backend: str = BackendKind.POOL
    pattern: str = Pattern.POISSON

    @property
    def database_workers(self) -> int:
        return math.ceil(DATABASE_SHARE * sum(self.topology.workers))

    def requests(self, seed: int) -> list[SceneRequest]:
        rng = random.Random(seed)
        if self.trace:
            return sorted(self._replayed(self.trace, rng))
        requests = []
        ends = [phase.from_ms for phase in self.phases[1:]] + [self.end_ms]
        for phase, end_ms in zip(self.phases, ends, strict=True):
            for origin, rate in enumerate(self.rates(phase)):
                for at_ms, factor in draw_arrivals(self.pattern, rate, phase.from_ms, end_ms, rng):
                    work_ms = draw_work_ms(self.distribution, factor * self.work_ms, rng)
                    if origin in phase.quick:
                        work_ms = QUICK_FACTOR * self.work_ms * rng.uniform(0.5, 1.5)
                    fails = self.name == BAD_PATH and rng.random() < BAD_PATH_SHARE
                    requests.append(SceneRequest(at_ms, origin, work_ms, fails))
        return self._in_conversations(sorted(requests), rng) if self.name in CONVERSATIONS else sorted(requests)

    def _in_conversations(self, requests: list[SceneRequest], rng: random.Random) -> list[SceneRequest]:
        """Each is a turn of one of its site's open conversations. Some at the first site all share one prompt."""
        new_keys = itertools.count(1)
        sizes = (math.ceil(PAUSE_WORKS * rate * self.work_ms) for rate in self.rates(self.phases[0]))
        open_at = [list(itertools.islice(new_keys, size)) for size in sizes]
        for index, request in enumerate(requests):
            if request.origin or rng.random() > HOT_KEY_SHARE:
                keys = open_at[request.origin]
                slot = rng.randrange(len(keys))
                requests[index] = request._replace(key=keys[slot])
                if rng.random() < 1 / TURNS:
                    keys[slot] = next(new_keys)
        return requests

    def capacities(self) -> list[float]:
        """Requests per ms at full speed. Where there is no limit, the workers only set the demand."""
        return [speed / self.work_ms for speed in _speeds(self.topology, self.backend)]

    def rates(self, phase: ScenePhase) -> list[float]:
        return [
            utilisation * capacity for utilisation, capacity in zip(phase.utilisation, self.capacities(), strict=True)
        ]

    def _replayed(self, trace: Trace, rng: random.Random) -> list[SceneRequest]:
        """Each site plays the trace in a loop from a point of its own, at the speed that gives it its mean demand."""
        count, requests = len(trace.times), []
        mean_gap = trace.times[-1] / (count - 1)
        for origin, rate in enumerate(self.rates(self.phases[0])):
            row, at_ms = rng.randrange(count), 0.0
            while rate and at_ms < self.end_ms:
                requests.append(SceneRequest(at_ms, origin, trace.sizes[row] * self.work_ms))
                gap = trace.times[row + 1] - trace.times[row] if row + 1 < count else mean_gap
                row, at_ms = (row + 1) % count, at_ms + gap / (mean_gap * rate)
        return requests


def make_scene(
    name: str,
    topology: Topology,
    work_ms: float,
    distribution: str,
    warm_up_ms: float,
    measured_ms: float,
    trace: Trace | None = None,
    backend: str = BackendKind.POOL,
    pattern: str = Pattern.POISSON,
) -> Scene:
    sites = len(topology.names)
    full_speed = [1.0] * sites
    max_utilisation = MAX_UTILISATION * (DATABASE_SHARE if backend == BackendKind.DATABASE else 1.0)

    def at(share: float, utilisation: Sequence[float], slowdown: Sequence[float] = full_speed) -> ScenePhase:
        from_ms = warm_up_ms + share * measured_ms if share else 0.0
        return ScenePhase(
            from_ms, _bearable(utilisation, _speeds(topology, backend), slowdown, max_utilisation), slowdown
        )

    def first_at(utilisation: float, others: float) -> list[float]:
        return [utilisation] + [others] * (sites - 1)

    match name:
        case "calm" | "bad-path":
            phases = [at(0, first_at(0.4, 0.4))]
        case "one-hot":
            phases = [at(0, first_at(2.0, 0.35))]
        case "hot-region" | "trace" | "light-conversations":
            phases = [at(0, _stretched((1.4, 1.4, 0.9, 0.5, 0.5, 0.2, 0.2, 0.6), sites))]
        case "conversations":  # too much for the first site even if every turn hits its cache
            phases = [at(0, first_at(3.0, 0.4))]
        case "tight":
            phases = [at(0, _stretched((1.8, 1.2, 0.9, 0.8, 0.8, 0.4, 0.4, 0.5), sites))]
        case "flash-crowd":
            phases = [at(0, first_at(0.4, 0.4)), at(0.25, first_at(3.0, 0.4)), at(0.6, first_at(0.4, 0.4))]
        case "step":
            phases = [at(0, first_at(0.4, 0.4)), at(0, first_at(2.0, 0.4))._replace(from_ms=warm_up_ms)]
        case "sun":
            phases = [at(step / SUN_STEPS, _daylight(step / SUN_STEPS, sites)) for step in range(SUN_STEPS)]
        case "slowdown":
            phases = [at(0, first_at(0.6, 0.6)), at(0.25, first_at(0.6, 0.6), first_at(3.0, 1.0))]
        case "new-mix":
            distribution, utilisation = Distribution.MIXED, first_at(0.6, 0.6)
            phases = [
                at(0, utilisation)._replace(quick=range(sites)),
                at(0.25, utilisation)._replace(quick=range(1, sites)),
            ]
        case "broken-site":
            utilisation = first_at(1.5, 0.35)
            phases = [
                at(0, utilisation),
                at(0.25, utilisation)._replace(broken=topology.by_distance(0)[1:2]),
                at(0.6, utilisation),
            ]
        case _:
            raise ValueError(f"no scene is called {name!r}")
    if name == TRACE:
        distribution, pattern = TRACE, Pattern.POISSON
    return Scene(
        name,
        topology,
        work_ms,
        str(distribution),
        warm_up_ms,
        warm_up_ms + measured_ms,
        phases,
        trace if name == TRACE else None,
        str(backend),
        str(pattern),
    )


def _speeds(topology: Topology, backend: str) -> list[float]:
    """The ms of work that each site does in one ms."""
    slowdown = BATCH_SLOWDOWN if backend == BackendKind.BATCHING else 0.0
    return [workers / (1 + slowdown * (workers - 1)) for workers in topology.workers]


def _stretched(pattern: Sequence[float], sites: int) -> list[float]:
    return [pattern[site * len(pattern) // sites] for site in range(sites)]


def _daylight(day: float, sites: int) -> list[float]:
    """A peak of 140% passes each site once, in their order."""
    return [0.3 + 1.1 * ((1 + math.cos(2 * math.pi * (day - site / sites))) / 2) ** 3 for site in range(sites)]


def _bearable(
    utilisation: Sequence[float], speeds: Sequence[float], slowdown: Sequence[float], most: float
) -> list[float]:
    """With other sites and workers a pattern may exceed the whole cluster, where no routing has a steady latency."""
    demand = sum(share * speed for share, speed in zip(utilisation, speeds, strict=True))
    capacity = sum(speed / factor for speed, factor in zip(speeds, slowdown, strict=True))
    return [share * min(1.0, most * capacity / demand) for share in utilisation]
