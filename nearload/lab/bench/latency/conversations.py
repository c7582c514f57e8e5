"""Scenes in which it matters where a request ran before: each backend has a cache of the keys that it has served."""

import hashlib
import math
import random
from collections import OrderedDict
from collections.abc import Callable, Sequence

from coordinator.routing.affinity import AffinityEntry, AffinityTable
from nearload.lab.bench.latency.clock import Clock
from nearload.lab.bench.latency.daemons import Daemon, Daemons
from nearload.lab.bench.latency.engine import Balancer, Job, Server
from nearload.lab.bench.latency.scenes import Scene
from nearload.lab.bench.latency.servers import Done, Machine
from node.config.http import Affinity

BACKEND_WORKERS = 2
CACHED_KEYS = 1000
HIT_SHARE = 1 / 3  # of the work
BALANCE_FACTORS = (1.1, 1.25, 1.5, 2.0, 3.0)
_SETTINGS = Affinity(key="source")


class Backend:
    def __init__(self, clock: Clock, kind: str, workers: int) -> None:
        self.machine, self.outstanding = Machine(clock, kind, workers), 0
        self._cache: OrderedDict[int, None] = OrderedDict()

    def start(self, job: Job, done: Done) -> None:
        def finish(_: None) -> None:
            self.outstanding -= 1
            self._cache[job.key] = None
            self._cache.move_to_end(job.key)
            if len(self._cache) > CACHED_KEYS:
                self._cache.popitem(last=False)
            done(None)

        self.outstanding += 1
        job.service_ms *= HIT_SHARE if job.key in self._cache else 1.0
        self.machine.start(job.service_ms, finish)


class CachingServer(Server):
    """Its workers are divided among backends. A request takes the least busy, unless `choose` has a better idea."""

    def __init__(self, clock: Clock, machine: Machine, done: Callable[[Job], None]) -> None:
        super().__init__(clock, machine, done)
        count = max(1, machine.workers // BACKEND_WORKERS)
        sizes = [len(range(number, machine.workers, count)) for number in range(count)]
        self.backends = [Backend(clock, machine.kind, size) for size in sizes]
        self.choose: Callable[[Job], Backend] = lambda _: self.least_busy()
        self._turn = 0

    def least_busy(self) -> Backend:
        self._turn = turn = (self._turn + 1) % len(self.backends)
        return min(self.backends[turn:] + self.backends[:turn], key=lambda each: each.outstanding)

    def start(self, job: Job, done: Done) -> None:
        self.choose(job).start(job, done)


class BoundedHashing(Balancer):
    """Consistent hashing with bounded loads, over all backends or the origin's own. Each origin counts for itself."""

    def __init__(self, factor: float, home_only: bool) -> None:
        self._factor, self._home_only = factor, home_only

    def start(self, scene: Scene, clock: Clock, servers: Sequence[Server]) -> None:
        super().start(scene, clock, servers)
        self._backends: list[tuple[int, Backend]] = []
        self._chosen: dict[Job, int] = {}
        for site, server in enumerate(servers):
            assert isinstance(server, CachingServer)
            self._backends += [(site, backend) for backend in server.backends]
            server.choose = lambda job: self._backends[self._chosen[job]][1]
        self._outstanding = [[0] * len(self._backends) for _ in servers]

    def pick(self, job: Job) -> int:
        mine = self._outstanding[job.origin]
        usable = [n for n, (site, _) in enumerate(self._backends) if site == job.origin or not self._home_only]
        bound = math.ceil(self._factor * (sum(mine) + 1) / len(usable))
        # Rendezvous hashing spreads keys as a ring with very many points does.
        number = max(
            (n for n in usable if mine[n] < bound), key=lambda n: hashlib.md5(b"%d %d" % (job.key, n)).digest()
        )
        self._chosen[job] = number
        mine[number] += 1
        return self._backends[number][0]

    def answered(self, job: Job) -> None:
        self._outstanding[job.origin][self._chosen.pop(job)] -= 1


def bounded_hashing() -> list[Balancer]:
    return [BoundedHashing(factor, home_only) for factor in BALANCE_FACTORS for home_only in (False, True)]


class _KeyedDaemon(Daemon):
    """It takes the steps that the forwarder's placement does."""

    def __init__(self, number: int, cluster: Daemons, rng: random.Random) -> None:
        super().__init__(number, cluster, rng)
        assert isinstance(self._server, CachingServer)
        self._caching, self._worth_ms = self._server, (1 - HIT_SHARE) * cluster.scene.work_ms
        self._caching.choose = self._backend_for
        self._places: AffinityTable[Backend] = AffinityTable(_SETTINGS.max_keys, _SETTINGS.idle_s * 1000)

    def pick(self, job: Job) -> int:
        now_ms, in_flight = self._clock.now_ms, self._server.in_flight
        place = self._places.of(job.key, now_ms)
        site = place.site or (self.name if place.backend else None)
        if site is None:
            place.site = str(super().pick(job))
            return int(place.site)
        better = self._router.better_than(site, self._level(place), self._worth_ms, now_ms, in_flight, 1.0, ())
        place.site = better or site
        self._arrivals += 1
        if place.site == site:
            self._cluster.daemons[int(site)].pinned += 1
        else:
            self.demand += 1
        self._open[job] = None, None if place.site == self.name else self._router.depart(place.site, now_ms, in_flight)
        return int(place.site)

    def _backend_for(self, job: Job) -> Backend:
        place, other = self._places.of(job.key, self._clock.now_ms), self._caching.least_busy()
        lower_level = other.outstanding * len(self._caching.backends) + len(self._server.queue)
        if place.backend is None or self._router.local_saving(self._level(place), lower_level) > self._worth_ms:
            place.backend = other
        return place.backend

    def _level(self, place: AffinityEntry[Backend]) -> int:
        if place.backend is None:
            return self._server.in_flight
        return place.backend.outstanding * len(self._caching.backends) + len(self._server.queue)


class KeyedDaemons(Daemons):
    """With `affinity.worth_ms` set to what a hit saves, which is what an operator would write."""

    kind = _KeyedDaemon
