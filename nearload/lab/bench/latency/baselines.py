"""Models of other balancers' policies, which the latency simulation compares nearload with.

Each site runs its own copy of a policy for its own users, and is the *origin* of their requests. The baselines get
every advantage: they know the true workers and round trips, and they know at once when a site is broken. They do
not know of a site that hangs, since it passes its health checks, nor of a change in its size.
"""

import math
import random
from collections.abc import Sequence

from nearload.lab.bench.latency.engine import Network, Policy
from nearload.lab.bench.latency.results import DIRECT, PlayedRequest
from nearload.lab.bench.latency.scenes import Scene, ScenePhase, Topology
from nearload.lab.clock import VirtualClock

EWMA_DECAY_MS = 10_000.0
"""The time constant with which Peak EWMA forgets a latency."""
LOCAL_EXTRA = 2
"""The requests beyond its workers that `First` queues at the local site, since a short wait is cheaper than travel."""
WATERFALL_THRESHOLDS = (0.6, 0.7, 0.8, 0.9)
"""The utilisations up to which `Waterfall` may fill a site. Each is tried."""


class Direct(Policy):
    """No balancer: every request is served at its origin."""

    def pick(self, request: PlayedRequest) -> int:
        return request.origin


class LeastConnections(Policy):
    """Weighted least connections, as in HAProxy's `leastconn` and nginx's `least_conn`. Ties go to the nearest site.

    Each origin counts only its own requests. Subclasses keep the counts, and override `choose`.
    """

    def start(self, scene: Scene, clock: VirtualClock, network: Network) -> None:
        super().start(scene, clock, network)
        self.outstanding = [[0] * len(self.sites) for _ in self.sites]  # by origin, and then by site

    def on_phase(self, phase: ScenePhase) -> None:
        orders = map(self.scene.topology.by_distance, range(len(self.sites)))
        self.usable = [[site for site in order if site not in phase.broken] for order in orders]  # nearest first

    def pick(self, request: PlayedRequest) -> int:
        site = self.choose(request.origin)
        self.outstanding[request.origin][site] += 1
        return site

    def on_response(self, request: PlayedRequest) -> None:
        self.outstanding[request.origin][request.site] -= 1

    def choose(self, origin: int) -> int:
        outstanding, workers = self.outstanding[origin], self.scene.topology.workers
        return min(self.usable[origin], key=lambda site: (outstanding[site] + 1) / workers[site])


class First(LeastConnections):
    """HAProxy's `balance first`: the nearest site that is under its `maxconn`. If none is, least connections."""

    def __init__(self, local_extra: int = LOCAL_EXTRA) -> None:
        self._local_extra = local_extra

    def choose(self, origin: int) -> int:
        outstanding, workers = self.outstanding[origin], self.scene.topology.workers
        for site in self.usable[origin]:
            if outstanding[site] < workers[site] + (self._local_extra if site == origin else 0):
                return site
        return super().choose(origin)


class PeakEwma(LeastConnections):
    """Peak EWMA, as in Finagle and Linkerd: a site costs its latency estimate times its outstanding requests plus one.

    The estimate jumps to any higher latency, and otherwise decays. With `rng` the policy compares two sites drawn at
    random (the power of two choices), and without it all sites.
    """

    def __init__(self, rng: random.Random | None) -> None:
        self._rng = rng

    def start(self, scene: Scene, clock: VirtualClock, network: Network) -> None:
        super().start(scene, clock, network)
        self._latency_ms = [[scene.work_ms + rtt_ms for rtt_ms in row] for row in scene.topology.rtt_ms]
        self._updated_ms = [[0.0] * len(self.sites) for _ in self.sites]

    def choose(self, origin: int) -> int:
        def cost(site: int) -> float:
            return self._latency_ms[origin][site] * self._decay(origin, site) * (self.outstanding[origin][site] + 1)

        usable = self.usable[origin]
        return min(self._rng.sample(usable, min(2, len(usable))) if self._rng else usable, key=cost)

    def on_response(self, request: PlayedRequest) -> None:
        super().on_response(request)
        origin, site = request.origin, request.site
        decay = self._decay(origin, site)
        average_ms = decay * self._latency_ms[origin][site] + (1 - decay) * request.latency_ms
        self._latency_ms[origin][site] = max(request.latency_ms, average_ms)
        self._updated_ms[origin][site] = self.clock.now_ms

    def _decay(self, origin: int, site: int) -> float:
        return math.exp((self._updated_ms[origin][site] - self.clock.now_ms) / EWMA_DECAY_MS)


def waterfall_shares(
    topology: Topology, rates: Sequence[float], capacities: Sequence[float], threshold: float
) -> list[list[float]]:
    """Return the share of each origin's requests that goes to each site.

    Pairs of origin and site are filled greedily, the shortest round trip first, up to `threshold` of a site's capacity.
    """
    sites = range(len(rates))
    # A threshold below the utilisation of the whole cluster would leave requests with nowhere to go.
    threshold = max(threshold, sum(rates) / sum(capacities) * (1 + 1e-9))
    unplaced = list(rates)
    room = [threshold * capacity for capacity in capacities]
    shares = [[0.0] * len(rates) for _ in sites]
    for _, _, origin, site in sorted((i != j, topology.rtt_ms[i][j], i, j) for i in sites for j in sites):
        if (placed := min(unplaced[origin], room[site])) > 0:
            shares[origin][site] = placed / rates[origin]
            unplaced[origin] -= placed
            room[site] -= placed
    return shares


class Waterfall(Policy):
    """Locality weights from an ideal control plane, which recomputes `waterfall_shares` the moment anything changes.

    Each origin follows its shares by smooth weighted round robin, as nginx does.
    """

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold

    def on_phase(self, phase: ScenePhase) -> None:
        pairs = zip(self.scene.capacities(), self.sites, strict=True)
        capacities = [0.0 if site.broken else capacity / site.slowdown for capacity, site in pairs]
        rows = waterfall_shares(self.scene.topology, self.scene.rates(phase), capacities, self._threshold)
        self._shares = [{site: share for site, share in enumerate(row) if share} for row in rows]
        self._credits = [dict.fromkeys(shares, 0.0) for shares in self._shares]

    def pick(self, request: PlayedRequest) -> int:
        credit = self._credits[request.origin]
        for site, share in self._shares[request.origin].items():
            credit[site] += share
        site = max(credit, key=credit.__getitem__)
        credit[site] -= 1
        return site


def baselines(seed: int) -> dict[str, list[Policy]]:
    """Each baseline by name, with one instance for each of the settings to try."""
    return {
        DIRECT: [Direct()],
        "leastconn": [LeastConnections()],
        "peak-ewma": [PeakEwma(None), PeakEwma(random.Random(seed))],
        "first": [First()],
        "waterfall": [Waterfall(threshold) for threshold in WATERFALL_THRESHOLDS],
    }
