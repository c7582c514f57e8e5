"""The figures of the latency benchmarks, simulated or live. Times are in ms.

A run leaves a `PlayedRequest` for each request, which `result_of` reduces to one `LatencyResult`. A `Comparison` sets
nearload's results in a scene beside those of the best other balancer.
"""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nearload.lab.bench.latency.scenes import STEP, Scene
from nearload.lab.traffic.workers import BackendKind
from nearload.lab.traffic.workload import Pattern

DIRECT = "direct"
"""No balancer: each site's users call that site's backend."""
ADAPTIVE, FRACTIONS = "adaptive", "fractions"
STEERED = "steered"
"""Adaptive routing with HAProxy as the data plane."""
NEARLOAD_MODES = (FRACTIONS, STEERED, ADAPTIVE)
AFTER_STEP_MS = (2000.0, 3000.0)
"""The window after the step in demand in which latency should have settled."""


@dataclass(eq=False, slots=True)
class PlayedRequest:
    """A request and what became of it. The first six fields are those of a `SceneRequest`."""

    at_ms: float
    origin: int
    work_ms: float
    fails: bool = False
    key: int = 0
    upload_ms: float = 0.0
    failed: bool = False
    site: int = 0
    """The site that served it."""
    service_ms: float = 0.0
    """The work, after that site's slowdown and any cache hit."""
    latency_ms: float = 0.0
    shed: bool = False
    """A site refused it, for lack of room in its queue. Only the simulation sets this."""

    @property
    def avoidable_ms(self) -> float:
        """The latency that a balancer can affect: travel, queueing, and the slowing by other requests."""
        return self.latency_ms - self.service_ms


class LatencyResult(NamedTuple):
    """One balancer's figures for one run. The fields are the columns of the CSV file. Latencies cover the successes."""

    scene: str
    work_ms: float
    distribution: str
    balancer: str
    seed: int
    requests: int
    errors: int
    mean_ms: float
    p99_ms: float
    avoidable_ms: float
    after_step: float | None
    """In the scene "step": the hot site's latency within AFTER_STEP_MS, over that in the second half of the run."""
    backend: str = BackendKind.POOL
    pattern: str = Pattern.POISSON


def result_of(scene: Scene, balancer: str, seed: int, played: Iterable[PlayedRequest]) -> LatencyResult:
    """Reduce the requests that arrived after the warm-up to their figures."""
    counted = [request for request in played if request.at_ms >= scene.warm_up_ms]
    served = [request for request in counted if not request.failed]
    latencies = sorted(request.latency_ms for request in served) or [math.nan]

    def hot_site_latency_ms(since_ms: float, until_ms: float) -> float:
        """The mean work stands in for each request's own, whose variance would drown the effect of the step."""
        window = [each for each in served if each.origin == 0 and since_ms <= each.at_ms - scene.warm_up_ms < until_ms]
        return scene.work_ms + _mean([request.avoidable_ms for request in window])

    after_step = None
    if scene.name == STEP:
        settled_ms = hot_site_latency_ms((scene.end_ms - scene.warm_up_ms) / 2, math.inf)
        after_step = hot_site_latency_ms(*AFTER_STEP_MS) / settled_ms
    return LatencyResult(
        scene.name,
        scene.work_ms,
        scene.distribution,
        balancer,
        seed,
        requests=len(counted),
        errors=len(counted) - len(served),
        mean_ms=_mean(latencies),
        p99_ms=latencies[math.ceil(0.99 * len(latencies)) - 1],
        avoidable_ms=_mean([request.avoidable_ms for request in served]),
        after_step=after_step,
        backend=scene.backend,
        pattern=scene.pattern,
    )


def _mean(values: Sequence[float]) -> float:
    return statistics.fmean(values) if values else math.nan


class Comparison:
    """The results of all balancers and seeds in one scene. A `field` is the name of a `LatencyResult` field."""

    def __init__(self, results: Sequence[LatencyResult]) -> None:
        self.scene = results[0].scene
        self.distribution = results[0].distribution
        self.title = _title(results[0])
        self.runs: dict[str, list[LatencyResult]] = {}
        """Each balancer's results, one for each seed."""
        for result in results:
            self.runs.setdefault(result.balancer, []).append(result)
        others = [name for name in self.runs if name not in NEARLOAD_MODES]
        self.best = min(others, key=lambda name: (round(self._error_share(name), 2), self.mean(name, "mean_ms")))
        """The best balancer other than nearload. Errors rank first, so that none wins by failing its slow requests."""

    def values(self, balancer: str, field: str) -> list[float]:
        return [getattr(result, field) for result in self.runs[balancer]]

    def mean(self, balancer: str, field: str) -> float:
        return _mean(self.values(balancer, field))

    def ratio(self, field: str, balancer: str = ADAPTIVE) -> float:
        """The figure of `balancer` divided by that of the best other balancer."""
        best = self.mean(self.best, field)
        return self.mean(balancer, field) / best if best > 0 else math.nan

    def _error_share(self, balancer: str) -> float:
        return sum(self.values(balancer, "errors")) / max(1, sum(self.values(balancer, "requests")))


def _title(result: LatencyResult) -> str:
    """Name the scene and its variant, leaving out the default backend and pattern."""
    work = "" if result.distribution == result.scene else f" {result.distribution}"
    unusual = [each for each in (result.backend, result.pattern) if each not in (BackendKind.POOL, Pattern.POISSON)]
    return ", ".join([result.scene, f"{result.work_ms:g} ms{work}", *unusual])


def compare(results: Iterable[LatencyResult]) -> list[Comparison]:
    """Group the results by scene and variant."""
    groups: dict[object, list[LatencyResult]] = {}
    for each in results:
        groups.setdefault((each.scene, each.work_ms, each.distribution, each.backend, each.pattern), []).append(each)
    return [Comparison(group) for group in groups.values()]
