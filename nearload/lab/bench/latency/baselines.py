"""The rules that other balancers use, for the simulation.

Each is told the true workers and round trips, and knows at once which sites are broken.
"""

import math
import random
from collections.abc import Sequence

from nearload.lab.bench.latency.clock import Clock
from nearload.lab.bench.latency.engine import Balancer, Job, Server
from nearload.lab.bench.latency.outcomes import HOME
from nearload.lab.bench.latency.scenes import Phase, Scene, World

EWMA_DECAY_MS = 10_000.0
HOME_EXTRA = 2
THRESHOLDS = (0.6, 0.7, 0.8, 0.9)


class Direct(Balancer):
    """No balancer: every request stays at home."""

    def pick(self, job: Job) -> int:
        return job.origin


class _Counting(Balancer):
    """Each origin knows only its own requests."""

    def start(self, scene: Scene, clock: Clock, servers: Sequence[Server]) -> None:
        super().start(scene, clock, servers)
        self.outstanding = [[0] * len(servers) for _ in servers]

    def enter(self, phase: Phase) -> None:
        orders = map(self.scene.world.by_distance, range(len(self.servers)))
        self.nearest = [[site for site in order if site not in phase.broken] for order in orders]

    def choose(self, origin: int) -> int:
        raise NotImplementedError

    def pick(self, job: Job) -> int:
        site = self.choose(job.origin)
        self.outstanding[job.origin][site] += 1
        return site

    def answered(self, job: Job) -> None:
        self.outstanding[job.origin][job.site] -= 1


class LeastConnections(_Counting):
    """Ties go to the nearest site."""

    def choose(self, origin: int) -> int:
        mine, workers = self.outstanding[origin], self.scene.world.workers
        return min(self.nearest[origin], key=lambda site: (mine[site] + 1) / workers[site])


class First(LeastConnections):
    """The nearest site that is under its cap on connections. When none is, the least busy."""

    def __init__(self, home_extra: float = HOME_EXTRA) -> None:
        self._home_extra = home_extra

    def choose(self, origin: int) -> int:
        mine, workers = self.outstanding[origin], self.scene.world.workers
        for site in self.nearest[origin]:
            if mine[site] < workers[site] + self._home_extra * (site == origin):
                return site
        return super().choose(origin)


class PeakEwma(_Counting):
    def __init__(self, rng: random.Random | None) -> None:
        """With `rng` it compares two sites that it draws, and without it all of them."""
        self._rng = rng

    def start(self, scene: Scene, clock: Clock, servers: Sequence[Server]) -> None:
        super().start(scene, clock, servers)
        self._latency_ms = [[scene.work_ms + rtt_ms for rtt_ms in row] for row in scene.world.rtt_ms]
        self._seen_ms = [[0.0] * len(servers) for _ in servers]

    def choose(self, origin: int) -> int:
        mine, latency, seen = self.outstanding[origin], self._latency_ms[origin], self._seen_ms[origin]
        now_ms, sites = self.clock.now_ms, self.nearest[origin]
        return min(
            self._rng.sample(sites, min(2, len(sites))) if self._rng else sites,
            key=lambda site: latency[site] * math.exp((seen[site] - now_ms) / EWMA_DECAY_MS) * (mine[site] + 1),
        )

    def answered(self, job: Job) -> None:
        super().answered(job)
        latency, seen, site = self._latency_ms[job.origin], self._seen_ms[job.origin], job.site
        kept = math.exp((seen[site] - self.clock.now_ms) / EWMA_DECAY_MS)
        latency[site] = max(job.latency_ms, kept * latency[site] + (1 - kept) * job.latency_ms)
        seen[site] = self.clock.now_ms


def waterfall_rows(
    world: World, rates: Sequence[float], capacities: Sequence[float], threshold: float
) -> list[list[float]]:
    """Each origin's shares when the shortest paths are filled first, up to `threshold` of each site's capacity."""
    sites = range(len(rates))
    # A threshold below the whole cluster's use would leave requests with nowhere to go.
    level = max(threshold, sum(rates) / sum(capacities) * (1 + 1e-9))
    left, room = list(rates), [level * capacity for capacity in capacities]
    rows = [[0.0] * len(rates) for _ in sites]
    for _, _, origin, site in sorted((i != j, world.rtt_ms[i][j], i, j) for i in sites for j in sites):
        if (moved := min(left[origin], room[site])) > 0:
            rows[origin][site] = moved / rates[origin]
            left[origin] -= moved
            room[site] -= moved
    return rows


class Waterfall(Balancer):
    """Knows each change of demand and of speed at the moment it happens, and splits by smooth round robin."""

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold

    def enter(self, phase: Phase) -> None:
        scene = self.scene
        pairs = zip(scene.capacities(), self.servers, strict=True)
        capacities = [0.0 if server.broken else capacity / server.slowdown for capacity, server in pairs]
        rows = waterfall_rows(scene.world, scene.rates(phase), capacities, self._threshold)
        self._shares = [{site: share for site, share in enumerate(row) if share} for row in rows]
        self._credits = [dict.fromkeys(shares, 0.0) for shares in self._shares]

    def pick(self, job: Job) -> int:
        credit = self._credits[job.origin]
        for site, share in self._shares[job.origin].items():
            credit[site] += share
        site = max(credit, key=credit.__getitem__)
        credit[site] -= 1
        return site


def baselines(seed: int) -> dict[str, list[Balancer]]:
    """Each in its settings, of which the best in hindsight counts."""
    return {
        HOME: [Direct()],
        "leastconn": [LeastConnections()],
        "peak-ewma": [PeakEwma(None), PeakEwma(random.Random(seed))],
        "first": [First()],
        "waterfall": [Waterfall(threshold) for threshold in THRESHOLDS],
    }
