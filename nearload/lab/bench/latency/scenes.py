"""What happens in a scene: who asks for how much work, and when. Times are in ms."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nearload.lab.traffic.work import draw_work_ms

LOADED = ("one-hot", "hot-region", "tight")
STEADY = ("calm", *LOADED)
STEP, TRACE = "step", "trace"
NAMES = (*STEADY, "flash-crowd", "sun", "slowdown", STEP, TRACE)
SUN_STEPS = 24
MOST_USE = 0.9


@dataclass(frozen=True)
class World:
    names: Sequence[str]
    workers: Sequence[int]
    rtt_ms: Sequence[Sequence[float]]

    def by_distance(self, origin: int) -> list[int]:
        return sorted(range(len(self.names)), key=lambda site: (site != origin, self.rtt_ms[origin][site]))


class Request(NamedTuple):
    at_ms: float
    origin: int
    work_ms: float


class Phase(NamedTuple):
    from_ms: float
    use: Sequence[float]
    """Each site's own demand, as a share of its capacity at full speed."""
    slowdown: Sequence[float]


class Trace(NamedTuple):
    times: Sequence[float]
    """Rising from 0, in any unit."""
    sizes: Sequence[float]
    """With a mean of 1."""


@dataclass(frozen=True)
class Scene:
    """It starts cold. Requests that arrive before `warm_up_ms` are served, but not counted."""

    name: str
    world: World
    work_ms: float
    distribution: str
    warm_up_ms: float
    end_ms: float
    phases: Sequence[Phase]
    trace: Trace | None = None

    def requests(self, seed: int) -> list[Request]:
        rng = random.Random(seed)
        if self.trace:
            return sorted(self._replayed(self.trace, rng))
        requests = []
        ends = [phase.from_ms for phase in self.phases[1:]] + [self.end_ms]
        for phase, end_ms in zip(self.phases, ends, strict=True):
            for origin, rate in enumerate(self.rates(phase)):
                at_ms = phase.from_ms
                while rate and (at_ms := at_ms + rng.expovariate(rate)) < end_ms:
                    requests.append(Request(at_ms, origin, draw_work_ms(self.distribution, self.work_ms, rng)))
        return sorted(requests)

    def rates(self, phase: Phase) -> list[float]:
        return [use * workers / self.work_ms for use, workers in zip(phase.use, self.world.workers, strict=True)]

    def _replayed(self, trace: Trace, rng: random.Random) -> list[Request]:
        """Each site plays the trace in a loop from a point of its own, at the speed that gives it its mean demand."""
        count, requests = len(trace.times), []
        mean_gap = trace.times[-1] / (count - 1)
        for origin, rate in enumerate(self.rates(self.phases[0])):
            row, at_ms = rng.randrange(count), 0.0
            while rate and at_ms < self.end_ms:
                requests.append(Request(at_ms, origin, trace.sizes[row] * self.work_ms))
                gap = trace.times[row + 1] - trace.times[row] if row + 1 < count else mean_gap
                row, at_ms = (row + 1) % count, at_ms + gap / (mean_gap * rate)
        return requests


def make_scene(
    name: str,
    world: World,
    work_ms: float,
    distribution: str,
    warm_up_ms: float,
    measured_ms: float,
    trace: Trace | None = None,
) -> Scene:
    sites = len(world.names)
    full_speed = [1.0] * sites

    def at(share: float, use: Sequence[float], slowdown: Sequence[float] = full_speed) -> Phase:
        return Phase(warm_up_ms + share * measured_ms if share else 0.0, _bearable(use, world, slowdown), slowdown)

    def first_at(use: float, others: float) -> list[float]:
        return [use] + [others] * (sites - 1)

    match name:
        case "calm":
            phases = [at(0, first_at(0.4, 0.4))]
        case "one-hot":
            phases = [at(0, first_at(2.0, 0.35))]
        case "hot-region" | "trace":
            phases = [at(0, _stretched((1.4, 1.4, 0.9, 0.5, 0.5, 0.2, 0.2, 0.6), sites))]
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
        case _:
            raise ValueError(f"no scene is called {name!r}")
    if name == TRACE:
        return Scene(name, world, work_ms, TRACE, warm_up_ms, warm_up_ms + measured_ms, phases, trace)
    return Scene(name, world, work_ms, distribution, warm_up_ms, warm_up_ms + measured_ms, phases)


def _stretched(pattern: Sequence[float], sites: int) -> list[float]:
    return [pattern[site * len(pattern) // sites] for site in range(sites)]


def _daylight(day: float, sites: int) -> list[float]:
    """A peak of 140% passes each site once, in their order."""
    return [0.3 + 1.1 * ((1 + math.cos(2 * math.pi * (day - site / sites))) / 2) ** 3 for site in range(sites)]


def _bearable(use: Sequence[float], world: World, slowdown: Sequence[float]) -> list[float]:
    """With other sites and workers a pattern may exceed the whole cluster, where no routing has a steady latency."""
    demand = sum(share * workers for share, workers in zip(use, world.workers, strict=True))
    capacity = sum(workers / factor for workers, factor in zip(world.workers, slowdown, strict=True))
    return [share * min(1.0, MOST_USE * capacity / demand) for share in use]
