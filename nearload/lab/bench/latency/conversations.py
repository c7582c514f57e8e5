"""Scenes in which it matters where a request ran before: each backend has a cache of the keys that it has served."""

import hashlib
import math
import random
from collections import OrderedDict
from collections.abc import Callable, Sequence

from coordinator.routing.affinity import AffinityEntry, AffinityTable
from nearload.lab.bench.latency.clock import Clock
from nearload.lab.bench.latency.daemons import DaemonModel, NearloadBalancer
from nearload.lab.bench.latency.engine import Balancer, SimulatedRequest, SiteModel
from nearload.lab.bench.latency.scenes import Scene
from nearload.lab.bench.latency.servers import Done, Machine
from node.config.http import Affinity

BACKEND_WORKERS = 2
CACHED_KEYS = 1000
HIT_SHARE = 1 / 3  # of the work
BALANCE_FACTORS = (1.1, 1.25, 1.5, 2.0, 3.0)
_SETTINGS = Affinity(key="source")


class CachingBackend:
    def __init__(self, clock: Clock, kind: str, workers: int) -> None:
        self.machine, self.outstanding = Machine(clock, kind, workers), 0
        self._cache: OrderedDict[int, None] = OrderedDict()

    def start(self, request: SimulatedRequest, done: Done) -> None:
        def finish(_: None) -> None:
            self.outstanding -= 1
            self._cache[request.key] = None
            self._cache.move_to_end(request.key)
            if len(self._cache) > CACHED_KEYS:
                self._cache.popitem(last=False)
            done(None)

        self.outstanding += 1
        request.service_ms *= HIT_SHARE if request.key in self._cache else 1.0
        self.machine.start(request.service_ms, finish)


class CachingSite(SiteModel):
    """Its workers are divided among backends. A request takes the least busy, unless `choose` has a better idea."""

    def __init__(self, clock: Clock, machine: Machine, done: Callable[[SimulatedRequest], None]) -> None:
        super().__init__(clock, machine, done)
        count = max(1, machine.workers // BACKEND_WORKERS)
        sizes = [len(range(number, machine.workers, count)) for number in range(count)]
        self.backends = [CachingBackend(clock, machine.kind, size) for size in sizes]
        self.choose: Callable[[SimulatedRequest], CachingBackend] = lambda _: self.least_busy()
        self._turn = 0

    def least_busy(self) -> CachingBackend:
        self._turn = turn = (self._turn + 1) % len(self.backends)
        return min(self.backends[turn:] + self.backends[:turn], key=lambda each: each.outstanding)

    def start(self, request: SimulatedRequest, done: Done) -> None:
        self.choose(request).start(request, done)


class BoundedHashing(Balancer):
    """Consistent hashing with bounded loads, over all backends or the origin's own. Each origin counts for itself."""

    def __init__(self, factor: float, local_only: bool) -> None:
        self._factor, self._local_only = factor, local_only

    def start(self, scene: Scene, clock: Clock, servers: Sequence[SiteModel]) -> None:
        super().start(scene, clock, servers)
        self._backends: list[tuple[int, CachingBackend]] = []
        self._chosen: dict[SimulatedRequest, int] = {}
        for site, server in enumerate(servers):
            assert isinstance(server, CachingSite)
            self._backends += [(site, backend) for backend in server.backends]
            server.choose = lambda request: self._backends[self._chosen[request]][1]
        self._outstanding = [[0] * len(self._backends) for _ in servers]

    def pick(self, request: SimulatedRequest) -> int:
        mine = self._outstanding[request.origin]
        usable = [n for n, (site, _) in enumerate(self._backends) if site == request.origin or not self._local_only]
        bound = math.ceil(self._factor * (sum(mine) + 1) / len(usable))
        # Rendezvous hashing spreads keys as a ring with very many points does.
        number = max(
            (n for n in usable if mine[n] < bound), key=lambda n: hashlib.md5(b"%d %d" % (request.key, n)).digest()
        )
        self._chosen[request] = number
        mine[number] += 1
        return self._backends[number][0]

    def on_response(self, request: SimulatedRequest) -> None:
        self._outstanding[request.origin][self._chosen.pop(request)] -= 1


def bounded_hashing() -> list[Balancer]:
    return [BoundedHashing(factor, local_only) for factor in BALANCE_FACTORS for local_only in (False, True)]


class _AffinityDaemon(DaemonModel):
    """It takes the steps that the forwarder's placement does."""

    def __init__(self, number: int, cluster: NearloadBalancer, rng: random.Random) -> None:
        super().__init__(number, cluster, rng)
        assert isinstance(self._server, CachingSite)
        self._caching, self._worth_ms = self._server, (1 - HIT_SHARE) * cluster.scene.work_ms
        self._caching.choose = self._backend_for
        self._places: AffinityTable[CachingBackend] = AffinityTable(_SETTINGS.max_keys, _SETTINGS.idle_s * 1000)

    def pick(self, request: SimulatedRequest) -> int:
        now_ms, in_flight = self._clock.now_ms, self._server.in_flight
        place = self._places.of(request.key, now_ms)
        site = place.site or (self.name if place.backend else None)
        if site is None:
            place.site = str(super().pick(request))
            return int(place.site)
        better = self._router.better_than(site, self._level(place), self._worth_ms, now_ms, in_flight, 1.0, ())
        place.site = better or site
        self._arrivals += 1
        if place.site == site:
            self._cluster.daemons[int(site)].pinned += 1
        else:
            self.demand += 1
        self._open[request] = (
            None,
            None if place.site == self.name else self._router.depart(place.site, now_ms, in_flight),
        )
        return int(place.site)

    def _backend_for(self, request: SimulatedRequest) -> CachingBackend:
        place, other = self._places.of(request.key, self._clock.now_ms), self._caching.least_busy()
        lower_level = other.outstanding * len(self._caching.backends) + len(self._server.queue)
        if place.backend is None or self._router.local_saving(self._level(place), lower_level) > self._worth_ms:
            place.backend = other
        return place.backend

    def _level(self, place: AffinityEntry[CachingBackend]) -> int:
        if place.backend is None:
            return self._server.in_flight
        return place.backend.outstanding * len(self._caching.backends) + len(self._server.queue)


class AffinityBalancer(NearloadBalancer):
    """With `affinity.worth_ms` set to what a hit saves, which is what an operator would write."""

    kind = _AffinityDaemon
