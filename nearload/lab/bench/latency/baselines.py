"""The rules that other balancers use, for the simulation.

Each is told the true workers and round trips, and knows at once which sites are broken.
"""

import math
import random
from collections.abc import Sequence

from nearload.lab.bench.latency.clock import Clock
from nearload.lab.bench.latency.engine import Balancer, SimulatedRequest, SiteModel
from nearload.lab.bench.latency.results import DIRECT
from nearload.lab.bench.latency.scenes import Scene, ScenePhase, Topology

EWMA_DECAY_MS = 10_000.0
LOCAL_EXTRA = 2
THRESHOLDS = (0.6, 0.7, 0.8, 0.9)


class Direct(Balancer):
    """No balancer: every request stays at home."""

    def pick(self, request: SimulatedRequest) -> int:
        return request.origin


class _Counting(Balancer):
    """Each origin knows only its own requests."""

    def start(self, scene: Scene, clock: Clock, servers: Sequence[SiteModel]) -> None:
        super().start(scene, clock, servers)
        self.outstanding = [[0] * len(servers) for _ in servers]

    def enter(self, phase: ScenePhase) -> None:
        orders = map(self.scene.topology.by_distance, range(len(self.servers)))
        self.nearest = [[site for site in order if site not in phase.broken] for order in orders]

    def choose(self, origin: int) -> int:
        raise NotImplementedError

    def pick(self, request: SimulatedRequest) -> int:
        site = self.choose(request.origin)
        self.outstanding[request.origin][site] += 1
        return site

    def on_response(self, request: SimulatedRequest) -> None:
        self.outstanding[request.origin][request.site] -= 1


class LeastConnections(_Counting):
    """Ties go to the nearest site."""

    def choose(self, origin: int) -> int:
        mine, workers = self.outstanding[origin], self.scene.topology.workers
        return min(self.nearest[origin], key=lambda site: (mine[site] + 1) / workers[site])


class First(LeastConnections):
    """The nearest site that is under its cap on connections. When none is, the least busy."""

    def __init__(self, local_extra: float = LOCAL_EXTRA) -> None:
        self._local_extra = local_extra

    def choose(self, origin: int) -> int:
        mine, workers = self.outstanding[origin], self.scene.topology.workers
        for site in self.nearest[origin]:
            if mine[site] < workers[site] + self._local_extra * (site == origin):
                return site
        return super().choose(origin)


class PeakEwma(_Counting):
    def __init__(self, rng: random.Random | None) -> None:
        """With `rng` it compares two sites that it draws, and without it all of them."""
        self._rng = rng

    def start(self, scene: Scene, clock: Clock, servers: Sequence[SiteModel]) -> None:
        super().start(scene, clock, servers)
        self._latency_ms = [[scene.work_ms + rtt_ms for rtt_ms in row] for row in scene.topology.rtt_ms]
        self._seen_ms = [[0.0] * len(servers) for _ in servers]

    def choose(self, origin: int) -> int:
        mine, latency, seen = self.outstanding[origin], self._latency_ms[origin], self._seen_ms[origin]
        now_ms, sites = self.clock.now_ms, self.nearest[origin]
        return min(
            self._rng.sample(sites, min(2, len(sites))) if self._rng else sites,
            key=lambda site: latency[site] * math.exp((seen[site] - now_ms) / EWMA_DECAY_MS) * (mine[site] + 1),
        )

    def on_response(self, request: SimulatedRequest) -> None:
        super().on_response(request)
        latency, seen, site = self._latency_ms[request.origin], self._seen_ms[request.origin], request.site
        kept = math.exp((seen[site] - self.clock.now_ms) / EWMA_DECAY_MS)
        latency[site] = max(request.latency_ms, kept * latency[site] + (1 - kept) * request.latency_ms)
        seen[site] = self.clock.now_ms


def waterfall_rows(
    topology: Topology, rates: Sequence[float], capacities: Sequence[float], threshold: float
) -> list[list[float]]:
    """Each origin's shares when the shortest paths are filled first, up to `threshold` of each site's capacity."""
    sites = range(len(rates))
    # A threshold below the whole cluster's use would leave requests with nowhere to go.
    level = max(threshold, sum(rates) / sum(capacities) * (1 + 1e-9))
    left, room = list(rates), [level * capacity for capacity in capacities]
    rows = [[0.0] * len(rates) for _ in sites]
    for _, _, origin, site in sorted((i != j, topology.rtt_ms[i][j], i, j) for i in sites for j in sites):
        if (moved := min(left[origin], room[site])) > 0:
            rows[origin][site] = moved / rates[origin]
            left[origin] -= moved
            room[site] -= moved
    return rows


class Waterfall(Balancer):
    """Knows each change of demand and of speed at the moment it happens, and splits by smooth round robin."""

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold

    def enter(self, phase: ScenePhase) -> None:
        scene = self.scene
        pairs = zip(scene.capacities(), self.servers, strict=True)
        capacities = [0.0 if server.broken else capacity / server.slowdown for capacity, server in pairs]
        rows = waterfall_rows(scene.topology, scene.rates(phase), capacities, self._threshold)
        self._shares = [{site: share for site, share in enumerate(row) if share} for row in rows]
        self._credits = [dict.fromkeys(shares, 0.0) for shares in self._shares]

    def pick(self, request: SimulatedRequest) -> int:
        credit = self._credits[request.origin]
        for site, share in self._shares[request.origin].items():
            credit[site] += share
        site = max(credit, key=credit.__getitem__)
        credit[site] -= 1
        return site


def baselines(seed: int) -> dict[str, list[Balancer]]:
    """Each in its settings, of which the best in hindsight counts."""
    return {
        DIRECT: [Direct()],
        "leastconn": [LeastConnections()],
        "peak-ewma": [PeakEwma(None), PeakEwma(random.Random(seed))],
        "first": [First()],
        "waterfall": [Waterfall(threshold) for threshold in THRESHOLDS],
    }
