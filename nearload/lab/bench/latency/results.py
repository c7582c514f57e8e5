"""What one balancer achieved in one run, and how it compares with the best of the others."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nearload.lab.bench.latency.scenes import STEP, Scene, SceneRequest
from nearload.lab.traffic.arrivals import Pattern
from nearload.lab.traffic.workload import BackendKind

ADAPTIVE, FRACTIONS, DIRECT = "adaptive", "fractions", "direct"
STEERED = "steered"
"""Adaptive routing with HAProxy as the data plane."""
NEARLOAD_MODES = (FRACTIONS, STEERED, ADAPTIVE)
AFTER_STEP_MS = (2000.0, 3000.0)


class Completion(NamedTuple):
    request: SceneRequest
    latency_ms: float | None
    """None if it failed."""
    service_ms: float


class LatencyResult(NamedTuple):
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
    """Mean latency less the time in service."""
    after_step: float | None
    """The hot site's latency in the third second after a step, over that in the second half of the run."""
    backend: str = BackendKind.POOL
    pattern: str = Pattern.POISSON

    @property
    def setting(self) -> tuple[str, float, str, str, str]:
        return self.scene, self.work_ms, self.distribution, self.backend, self.pattern


def result_of(scene: Scene, balancer: str, seed: int, answers: Iterable[Completion]) -> LatencyResult:
    counted = [answer for answer in answers if answer.request.at_ms >= scene.warm_up_ms]
    good = [(request, latency, latency - service) for request, latency, service in counted if latency is not None]
    latencies = sorted(latency for _, latency, _ in good) or [math.nan]

    def at_first_site(since_ms: float, until_ms: float) -> float:
        """With the mean work in place of each request's own, whose luck would hide the rest."""
        since_ms, until_ms = scene.warm_up_ms + since_ms, scene.warm_up_ms + until_ms
        return scene.work_ms + _mean(
            [delay for each, _, delay in good if not each.origin and since_ms <= each.at_ms < until_ms]
        )

    after_step = None
    if scene.name == STEP:
        after_step = at_first_site(*AFTER_STEP_MS) / at_first_site((scene.end_ms - scene.warm_up_ms) / 2, math.inf)
    return LatencyResult(
        scene.name,
        scene.work_ms,
        scene.distribution,
        balancer,
        seed,
        len(counted),
        len(counted) - len(good),
        _mean(latencies),
        latencies[math.ceil(0.99 * len(latencies)) - 1],
        _mean([delay for _, _, delay in good]),
        after_step,
        scene.backend,
        scene.pattern,
    )


def _mean(values: Sequence[float]) -> float:
    return statistics.fmean(values) if values else math.nan


class Comparison:
    """All the outcomes of one scene."""

    def __init__(self, results: Sequence[LatencyResult]) -> None:
        self.scene, self.work_ms, self.distribution, self.backend, self.pattern = results[0].setting
        self.runs: dict[str, list[LatencyResult]] = {}
        for result in results:
            self.runs.setdefault(result.balancer, []).append(result)
        others = [name for name in self.runs if name not in NEARLOAD_MODES]
        # A balancer that fails requests must not win by the ones that are left.
        self.best = min(others, key=lambda name: (round(self.error_share(name), 2), self.mean(name, "mean_ms")))

    @property
    def title(self) -> str:
        work = "" if self.distribution == self.scene else f" {self.distribution}"
        unusual = [each for each in (self.backend, self.pattern) if each not in (BackendKind.POOL, Pattern.POISSON)]
        return ", ".join([self.scene, f"{self.work_ms:g} ms{work}", *unusual])

    def values(self, balancer: str, field: str) -> list[float]:
        return [getattr(result, field) for result in self.runs[balancer]]

    def mean(self, balancer: str, field: str) -> float:
        return _mean(self.values(balancer, field))

    def error_share(self, balancer: str) -> float:
        return sum(self.values(balancer, "errors")) / max(1, sum(self.values(balancer, "requests")))

    def ratio(self, field: str, balancer: str = ADAPTIVE) -> float:
        """Over the figure of the balancer with the best mean."""
        best = self.mean(self.best, field)
        return self.mean(balancer, field) / best if best > 0 else math.nan


def compare(results: Iterable[LatencyResult]) -> list[Comparison]:
    by_scene: dict[object, list[LatencyResult]] = {}
    for result in results:
        by_scene.setdefault(result.setting, []).append(result)
    return [Comparison(group) for group in by_scene.values()]
