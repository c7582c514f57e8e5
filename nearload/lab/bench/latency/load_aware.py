"""Envoy's `load_aware_locality` on virtual time, as its manual describes it, to choose that policy's settings."""

import functools
import math
import random
from collections.abc import Sequence
from typing import Any, NamedTuple

from nearload.lab.bench.latency.engine import Balancer, SimulatedRequest
from nearload.lab.bench.latency.scenes import Scene, SceneRequest
from nearload.lab.bench.latency.simulation import run
from nearload.lab.traffic.workers import LoadAverage

UPDATE_MS = 100.0  # the least that Envoy takes


class Tuning(NamedTuple):
    threshold: float = 0.1
    """How far the use at home may exceed the others' before requests leave."""
    smoothing_ms: float = 100.0
    probes: float = 0.03
    """The least share that leaves, and brings back reports."""
    expiry_ms: float = 180_000.0
    """A site whose last report is older gets the weight of an idle one."""


CHOICES: dict[str, Sequence[Any]] = {
    "threshold": (0.0, 0.1, 0.2, 0.35, 1.0),
    "smoothing_ms": (100.0, 500.0, 3000.0),
    "expiry_ms": (500.0, 3000.0, 180_000.0),
    "probes": (0.0, 0.03, 0.1, 0.3),
}


class LoadAware(Balancer):
    def __init__(self, scene: Scene, tuning: Tuning) -> None:
        self._tuning, self._workers, self._rng = tuning, scene.topology.workers, random.Random(0)
        self._sites = range(len(self._workers))
        self._loads = [LoadAverage() for _ in self._sites]
        self._reports: list[dict[int, tuple[float, float]]] = [{} for _ in self._sites]
        """For each origin and site, the last use that it reported, and when."""
        self._smoothed: list[dict[int, float]] = [{} for _ in self._sites]
        self._weights: list[list[float]] = []

    def pick(self, request: SimulatedRequest) -> int:
        if not self._weights:
            self._update()
        return self._rng.choices(self._sites, self._weights[request.origin])[0]

    def on_response(self, request: SimulatedRequest) -> None:
        self._reports[request.origin][request.site] = self._loads[request.site].crowding, self.clock.now_ms

    def _update(self, _: object = None) -> None:
        for load, server, workers in zip(self._loads, self.servers, self._workers, strict=True):
            load.add(UPDATE_MS / 1000, server.in_flight, workers)
        self._weights = [self._weights_at(origin) for origin in self._sites]
        self.clock.after(UPDATE_MS, self._update)

    def _weights_at(self, home: int) -> list[float]:
        tuning, workers, utilisation = self._tuning, self._workers, self._smoothed[home]
        weights, kept = list(map(float, workers)), math.exp(-UPDATE_MS / tuning.smoothing_ms)
        for site, (reported, at_ms) in self._reports[home].items():
            if self.clock.now_ms - at_ms <= tuning.expiry_ms:
                utilisation[site] = kept * utilisation.get(site, reported) + (1 - kept) * reported
                weights[site] *= max(0.0, 1 - utilisation[site])
        if not (total := sum(weights)):
            return list(workers)
        abroad = sum(workers) - workers[home]
        use_abroad = sum(utilisation[site] * workers[site] for site in utilisation if site != home) / abroad
        if utilisation.get(home, 0.0) <= use_abroad + tuning.threshold:
            weights = [total * (site == home) for site in self._sites]
        lack = max(0.0, weights[home] - (1 - tuning.probes) * total)
        return [weights[site] + lack * (-1 if site == home else workers[site] / abroad) for site in self._sites]


def best_tuning(scene: Scene, requests: Sequence[SceneRequest]) -> Tuning:
    """Tries one setting at a time, twice over. The whole grid would take longer than the run."""

    @functools.cache
    def mean_ms(tuning: Tuning) -> float:
        return run(scene, requests, "", 0, LoadAware(scene, tuning)).mean_ms

    best = Tuning()
    for name, values in [*CHOICES.items()] * 2:
        best = min((best._replace(**{name: value}) for value in values), key=mean_ms)
    return best
