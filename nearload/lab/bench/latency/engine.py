"""The discrete-event simulation behind `nearload bench scenes`. Times are in ms.

`play` takes each request of a scene through these steps, on a virtual clock:

1. At the request's origin, the `Balancer` under test picks a site.
2. The request travels there, in half a round trip.
3. The site's proxy (`SiteModel`) queues the request while its concurrency limit is reached.
4. The site's backend (`WorkerPool`) does the work, after any wait in a queue of its own, which the proxy cannot see.
5. The response travels back, and the balancer is told of it.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from coordinator.estimation.service_log import InFlightRequest, ServiceLog
from nearload.lab.bench.latency.results import PlayedRequest
from nearload.lab.bench.latency.scenes import Scene, ScenePhase, SceneRequest
from nearload.lab.clock import VirtualClock
from nearload.lab.traffic.workers import BackendKind, WorkerPool
from node.config.http import Timeouts

QUEUE_TIMEOUT_MS = 1000 * Timeouts().queue_s
"""A request that has waited this long in a proxy's queue is shed, as by a daemon with the default config."""
FAILURE_MS = 1.0
"""The time that a backend takes to return an error."""


class SiteModel:
    """A site's proxy, in front of its backend. It calls `on_done` when a request has been served, failed or shed."""

    def __init__(self, clock: VirtualClock, pool: WorkerPool, on_done: Callable[[PlayedRequest], None]) -> None:
        self.pool = pool
        self.slowdown = 1.0
        self.broken = False
        self.limit: int | None = None
        """The most requests that the proxy lets through to the backend at once. Only nearload sets a limit."""
        self.log = ServiceLog(clock.now_ms)
        """The measurements from which nearload estimates the backend. `log.level` counts the requests there."""
        self.queue: deque[tuple[PlayedRequest, float]] = deque()
        """The requests that wait at the proxy, each with the time at which it came."""
        self._clock = clock
        self._on_done = on_done

    @property
    def in_flight(self) -> int:
        """The requests at the backend or in the proxy's queue."""
        return self.log.level + len(self.queue)

    def accept(self, request: PlayedRequest) -> None:
        self.queue.append((request, self._clock.now_ms))
        self.dispatch()

    def dispatch(self) -> None:
        """Shed the queued requests that have timed out, and pass others to the backend as far as the limit allows."""
        now_ms = self._clock.now_ms
        while self.queue:
            request, queued_ms = self.queue[0]
            timed_out = now_ms - queued_ms > QUEUE_TIMEOUT_MS
            if not timed_out and self.limit and self.log.level >= self.limit:
                return
            self.queue.popleft()
            if timed_out:
                request.shed = request.failed = True
                self._clock.after(0, self._on_done, request)
                continue
            finish = partial(self._finish, request, self.log.begin(now_ms))
            request.service_ms = request.work_ms * self.slowdown
            if request.failed or self.broken:
                request.failed = True
                self._clock.after(FAILURE_MS, finish)
            else:
                self.serve(request, finish)

    def serve(self, request: PlayedRequest, on_served: Callable[[], None]) -> None:
        """Give the request to the backend. A site with several backends overrides this."""
        self.pool.run(request.service_ms, on_served)

    def _finish(self, request: PlayedRequest, logged: InFlightRequest) -> None:
        self.log.end(logged, self._clock.now_ms, 0.0 if request.failed else 1.0)
        request.reported_in_flight = self.in_flight
        self.dispatch()
        self._on_done(request)


class Balancer:
    """A load-balancing policy under test. One instance routes for all origins, and serves for one run."""

    def start(self, scene: Scene, clock: VirtualClock, sites: Sequence[SiteModel]) -> None:
        """Called once, before anything else."""
        self.scene, self.clock, self.sites = scene, clock, sites

    def on_phase(self, phase: ScenePhase) -> None:
        """The demand or the faults have changed. Only baselines use this: nearload has to find out by measuring."""

    def pick(self, request: PlayedRequest) -> int:
        """Return the site that is to serve the request."""
        raise NotImplementedError

    def on_response(self, request: PlayedRequest) -> None:
        """The response has reached the request's origin."""


def play(
    scene: Scene, requests: Sequence[SceneRequest], balancer: Balancer, site_class: type[SiteModel] = SiteModel
) -> list[PlayedRequest]:
    """Run until all `requests`, which are in order of arrival, have a response. Return what became of each."""
    clock = VirtualClock()
    played = [PlayedRequest(*request) for request in requests]
    unfinished = len(played)

    def travel(request: PlayedRequest, arrive: Callable[[PlayedRequest], None]) -> None:
        if request.site == request.origin:
            arrive(request)
        else:
            clock.after(scene.topology.rtt_ms[request.origin][request.site] / 2, arrive, request)

    def respond(request: PlayedRequest) -> None:
        nonlocal unfinished
        unfinished -= 1
        request.latency_ms = clock.now_ms - request.at_ms
        balancer.on_response(request)

    def begin_phase(phase: ScenePhase) -> None:
        for number, site in enumerate(sites):
            site.slowdown = phase.slowdown[number]
            site.broken = number in phase.broken
        balancer.on_phase(phase)

    pools = [WorkerPool(clock, scene.backend, workers) for workers in scene.topology.workers]
    if scene.backend == BackendKind.DATABASE:
        pools = [WorkerPool(clock, scene.backend, scene.database_workers)] * len(pools)
    sites = [site_class(clock, pool, lambda request: travel(request, respond)) for pool in pools]
    balancer.start(scene, clock, sites)
    for phase in scene.phases:
        clock.at(phase.from_ms, begin_phase, phase)
    for request in played:
        clock.run_until(request.at_ms)
        request.site = balancer.pick(request)
        travel(request, sites[request.site].accept)
    while unfinished:  # a balancer's periodic timers never end, so the clock cannot simply run out
        clock.run_until(clock.now_ms + scene.work_ms)
    return played
