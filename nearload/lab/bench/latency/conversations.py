"""The simulation of the "conversations" scenes, in which it matters where a request's key was served before.

Each backend has an LRU cache of keys, like a model server's prompt cache, and a hit saves most of a request's work. A
balancer must therefore trade cache hits against queueing and travel. This file has the caching backends, the usual
solution as a baseline (`BoundedHashing`), and nearload's affinity (`AffinityDaemon`).
"""

import hashlib
import math
import random
from collections import OrderedDict
from collections.abc import Callable

from coordinator.balancer.handle import RequestHandle
from coordinator.routing.affinity import AffinityTable
from nearload.lab.bench.latency.daemons import DaemonModel, NearloadPolicy
from nearload.lab.bench.latency.engine import Network, Policy, SiteModel
from nearload.lab.bench.latency.results import PlayedRequest
from nearload.lab.bench.latency.scenes import Scene
from nearload.lab.clock import VirtualClock
from nearload.lab.traffic.workers import WorkerPool
from node.config.http import Affinity

WORKERS_PER_BACKEND = 2
CACHED_KEYS = 1000
HIT_WORK_SHARE = 1 / 3
"""The share of a request's work that remains after a cache hit."""
BALANCE_FACTORS = (1.1, 1.25, 1.5, 2.0, 3.0)
"""The bounds that `BoundedHashing` is tried with: how many times the mean load one backend may have."""
_DEFAULT_AFFINITY = Affinity(key="source")


class CachingBackend:
    """A backend that does less work for a key that it has served lately."""

    def __init__(self, pool: WorkerPool) -> None:
        self.outstanding = 0
        self._pool = pool
        self._cache: OrderedDict[int, None] = OrderedDict()

    def serve(self, request: PlayedRequest, on_served: Callable[[], None]) -> None:
        def finish() -> None:
            self.outstanding -= 1
            self._cache[request.key] = None
            self._cache.move_to_end(request.key)
            if len(self._cache) > CACHED_KEYS:
                self._cache.popitem(last=False)
            on_served()

        self.outstanding += 1
        if request.key in self._cache:
            request.service_ms *= HIT_WORK_SHARE
        self._pool.run(request.service_ms, finish)


class CachingSite(SiteModel):
    """A site whose workers are divided among several caching backends."""

    def __init__(self, clock: VirtualClock, scene: Scene, number: int, pool: WorkerPool) -> None:
        super().__init__(clock, scene, number, pool)
        count = max(1, pool.workers // WORKERS_PER_BACKEND)
        sizes = [len(range(first, pool.workers, count)) for first in range(count)]  # as equal as can be
        self.backends = [CachingBackend(WorkerPool(clock, pool.kind, size)) for size in sizes]
        self.choose: Callable[[PlayedRequest], CachingBackend] = lambda _: self.least_busy()
        """Picks a request's backend. A balancer that knows about keys replaces it."""
        self._turn = 0

    def least_busy(self) -> CachingBackend:
        """The backend with the fewest requests. Ties are broken by round robin."""
        self._turn = turn = (self._turn + 1) % len(self.backends)
        return min(self.backends[turn:] + self.backends[:turn], key=lambda backend: backend.outstanding)

    def serve(self, request: PlayedRequest, on_served: Callable[[], None]) -> None:
        self.choose(request).serve(request, on_served)


class BoundedHashing(Policy):
    """Consistent hashing with bounded loads, like HAProxy's `hash-balance-factor`.

    It hashes over the backends of all sites, or only over the origin's own. Each origin counts only its own requests.
    """

    def __init__(self, factor: float, local_only: bool) -> None:
        self._factor, self._local_only = factor, local_only

    def start(self, scene: Scene, clock: VirtualClock, network: Network) -> None:
        super().start(scene, clock, network)
        self._backends: list[tuple[int, CachingBackend]] = []  # each with the number of its site
        self._chosen: dict[PlayedRequest, int] = {}  # an index into `_backends`
        for number, site in enumerate(self.sites):
            assert isinstance(site, CachingSite)
            self._backends += [(number, backend) for backend in site.backends]
            site.choose = lambda request: self._backends[self._chosen[request]][1]
        self._outstanding = [[0] * len(self._backends) for _ in self.sites]

    def pick(self, request: PlayedRequest) -> int:
        outstanding = self._outstanding[request.origin]
        usable = [n for n, (site, _) in enumerate(self._backends) if site == request.origin or not self._local_only]
        bound = math.ceil(self._factor * (sum(outstanding) + 1) / len(usable))
        below_bound = (n for n in usable if outstanding[n] < bound)
        # Rendezvous hashing, which spreads keys as a ring with very many points does.
        chosen = max(below_bound, key=lambda n: hashlib.md5(b"%d %d" % (request.key, n)).digest())
        self._chosen[request] = chosen
        outstanding[chosen] += 1
        return self._backends[chosen][0]

    def on_response(self, request: PlayedRequest) -> None:
        self._outstanding[request.origin][self._chosen.pop(request)] -= 1


def hashing_baselines() -> list[Policy]:
    return [BoundedHashing(factor, local_only) for factor in BALANCE_FACTORS for local_only in (False, True)]


class AffinityDaemon(DaemonModel):
    """A daemon with affinity, which follows the same steps as the built-in forwarder.

    A key returns to its last site and backend, unless another would save more time than a cache hit is worth. That
    worth (`affinity.worth_ms`) is set to the work that a hit saves, as an operator would set it.
    """

    def __init__(self, number: int, cluster: NearloadPolicy, rng: random.Random) -> None:
        super().__init__(number, cluster, rng)
        site = cluster.sites[number]
        assert isinstance(site, CachingSite)
        self._caching_site = site
        self._caching_site.choose = self._backend_for
        self._worth_ms = (1 - HIT_WORK_SHARE) * cluster.scene.work_ms
        self._table = AffinityTable[CachingBackend](_DEFAULT_AFFINITY.max_keys, _DEFAULT_AFFINITY.idle_s * 1000)

    def pick(self, request: PlayedRequest) -> list[RequestHandle]:
        now_ms, balancer = self.clock.now_ms, self.balancer
        entry = self._table.of(request.key, now_ms)
        if usual := entry.site or (self.name if entry.backend else None):
            ahead = self._site_load(entry.backend) if entry.backend else balancer.in_flight
            handle = balancer.pick_by_key(now_ms, usual, ahead, self._worth_ms, 1.0)
        else:
            handle = balancer.pick(now_ms)
        entry.site = handle.site
        return [handle]

    def _backend_for(self, request: PlayedRequest) -> CachingBackend:
        entry = self._table.of(request.key, self.clock.now_ms)
        least_busy = self._caching_site.least_busy()
        usual = entry.backend or least_busy
        # Both loads count this request too.
        if (
            self.balancer.router.local_saving(self._site_load(usual) + 1, self._site_load(least_busy) + 1)
            > self._worth_ms
        ):
            usual = least_busy
        entry.backend = usual
        return usual

    def _site_load(self, backend: CachingBackend) -> int:
        """The site's requests in flight if all backends were as busy as this one. The router prices whole sites."""
        return backend.outstanding * len(self._caching_site.backends) + len(self.balancer.limiter.waiting)
