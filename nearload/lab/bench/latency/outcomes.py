"""What one balancer achieved in one run, and how it compares with the best of the others."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nearload.lab.bench.latency.scenes import STEP, Request, Scene
from nearload.lab.traffic.arrivals import Pattern
from nearload.lab.traffic.work import BackendKind

ADAPTIVE, FRACTIONS, HOME = "adaptive", "fractions", "direct"
STEERED = "steered"
"""Adaptive routing with HAProxy as the data plane."""
OURS = (FRACTIONS, STEERED, ADAPTIVE)
AFTER_STEP_MS = (2000.0, 3000.0)


class Answer(NamedTuple):
    request: Request
    latency_ms: float | None
    """None if it failed."""
    service_ms: float


class Outcome(NamedTuple):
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


def outcome_of(scene: Scene, balancer: str, seed: int, answers: Iterable[Answer]) -> Outcome:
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
    return Outcome(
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

    def __init__(self, outcomes: Sequence[Outcome]) -> None:
        self.scene, self.work_ms, self.distribution, self.backend, self.pattern = outcomes[0].setting
        self.runs: dict[str, list[Outcome]] = {}
        for outcome in outcomes:
            self.runs.setdefault(outcome.balancer, []).append(outcome)
        others = [name for name in self.runs if name not in OURS]
        # A balancer that fails requests must not win by the ones that are left.
        self.best = min(others, key=lambda name: (round(self.error_share(name), 2), self.mean(name, "mean_ms")))

    @property
    def title(self) -> str:
        work = "" if self.distribution == self.scene else f" {self.distribution}"
        unusual = [each for each in (self.backend, self.pattern) if each not in (BackendKind.POOL, Pattern.POISSON)]
        return ", ".join([self.scene, f"{self.work_ms:g} ms{work}", *unusual])

    def values(self, balancer: str, field: str) -> list[float]:
        return [getattr(outcome, field) for outcome in self.runs[balancer]]

    def mean(self, balancer: str, field: str) -> float:
        return _mean(self.values(balancer, field))

    def error_share(self, balancer: str) -> float:
        return sum(self.values(balancer, "errors")) / max(1, sum(self.values(balancer, "requests")))

    def ratio(self, field: str, balancer: str = ADAPTIVE) -> float:
        """Over the figure of the balancer with the best mean."""
        best = self.mean(self.best, field)
        return self.mean(balancer, field) / best if best > 0 else math.nan


def compare(outcomes: Iterable[Outcome]) -> list[Comparison]:
    by_scene: dict[object, list[Outcome]] = {}
    for outcome in outcomes:
        by_scene.setdefault(outcome.setting, []).append(outcome)
    return [Comparison(group) for group in by_scene.values()]
