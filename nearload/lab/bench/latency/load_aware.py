"""A model of Envoy's `load_aware_locality` policy, which the live benchmark uses to tune the real one.

The model follows Envoy's manual. Each site is a locality, whose backend reports its utilisation in every response (by
ORCA). Each origin weights a site by its workers times its headroom, 1 − utilisation. It keeps its requests local,
however, while the local utilisation is not clearly above that of the other sites.
"""

import functools
import math
import random
from collections.abc import Sequence
from typing import Any, NamedTuple

from nearload.lab.bench.latency.engine import Policy
from nearload.lab.bench.latency.results import PlayedRequest
from nearload.lab.bench.latency.scenes import Scene, SceneRequest
from nearload.lab.bench.latency.simulation import run
from nearload.lab.traffic.workers import LoadAverage

UPDATE_MS = 100.0
"""Envoy's `weight_update_period`, at the shortest that Envoy accepts."""


class Tuning(NamedTuple):
    """The policy's settings."""

    threshold: float = 0.1
    """How far the local utilisation may exceed the other sites' mean before requests leave."""
    smoothing_ms: float = 100.0
    """The time constant of the moving average of a site's reports."""
    probes: float = 0.03
    """The least share of requests that goes to other sites, so that their reports stay fresh."""
    expiry_ms: float = 180_000.0
    """A site whose last report is older gets the weight of an idle one."""


CANDIDATES: dict[str, Sequence[Any]] = {
    "threshold": (0.0, 0.1, 0.2, 0.35, 1.0),
    "smoothing_ms": (100.0, 500.0, 3000.0),
    "expiry_ms": (500.0, 3000.0, 180_000.0),
    "probes": (0.0, 0.03, 0.1, 0.3),
}


class LoadAware(Policy):
    """The policy at every origin. As in the live benchmark, the utilisation reported is `LoadAverage.crowding`."""

    def __init__(self, scene: Scene, tuning: Tuning) -> None:
        self._tuning = tuning
        self._workers = scene.topology.workers
        self._rng = random.Random(0)
        self._numbers = range(len(self._workers))
        self._loads = [LoadAverage() for _ in self._numbers]
        # These three are by origin, and then by site. A report is a utilisation, and the time at which it came.
        self._reports: list[dict[int, tuple[float, float]]] = [{} for _ in self._numbers]
        self._smoothed: list[dict[int, float]] = [{} for _ in self._numbers]
        self._weights: list[list[float]] = []

    def pick(self, request: PlayedRequest) -> int:
        if not self._weights:
            self._update()
        return self._rng.choices(self._numbers, self._weights[request.origin])[0]

    def on_response(self, request: PlayedRequest) -> None:
        self._reports[request.origin][request.site] = self._loads[request.site].crowding, self.clock.now_ms

    def _update(self) -> None:
        for load, site, workers in zip(self._loads, self.sites, self._workers, strict=True):
            load.add(UPDATE_MS, site.in_flight, workers)
        self._weights = [self._weights_at(origin) for origin in self._numbers]
        self.clock.after(UPDATE_MS, self._update)

    def _weights_at(self, origin: int) -> list[float]:
        tuning, workers, utilisation = self._tuning, self._workers, self._smoothed[origin]
        decay = math.exp(-UPDATE_MS / tuning.smoothing_ms)
        weights = list(map(float, workers))
        for site, (reported, at_ms) in self._reports[origin].items():
            if self.clock.now_ms - at_ms <= tuning.expiry_ms:
                utilisation[site] = decay * utilisation.get(site, reported) + (1 - decay) * reported
                weights[site] *= max(0.0, 1 - utilisation[site])
        if not (total := sum(weights)):
            return list(workers)
        remote_workers = sum(workers) - workers[origin]
        remote_load = sum(utilisation[site] * workers[site] for site in utilisation if site != origin)
        if utilisation.get(origin, 0.0) <= remote_load / remote_workers + tuning.threshold:
            weights = [total if site == origin else 0.0 for site in self._numbers]
        # Move enough weight from the origin to the other sites to give them the probe share.
        moved = max(0.0, weights[origin] - (1 - tuning.probes) * total)
        return [
            weight - moved if site == origin else weight + moved * (workers[site] / remote_workers)
            for site, weight in enumerate(weights)
        ]


def best_tuning(scene: Scene, requests: Sequence[SceneRequest]) -> Tuning:
    """Search CANDIDATES by two rounds of coordinate descent. The whole grid would take longer than the live run."""

    @functools.cache
    def mean_ms(tuning: Tuning) -> float:
        return run(scene, requests, LoadAware(scene, tuning)).mean_ms

    best = Tuning()
    for name, values in [*CANDIDATES.items()] * 2:
        best = min((best._replace(**{name: value}) for value in values), key=mean_ms)
    return best
