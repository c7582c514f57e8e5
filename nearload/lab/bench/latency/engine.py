"""Plays requests through sites, on virtual time. Times are in ms."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from coordinator.estimation.service_log import InFlightRequest, ServiceLog
from nearload.lab.bench.latency.clock import Clock
from nearload.lab.bench.latency.scenes import Scene, ScenePhase, SceneRequest
from nearload.lab.bench.latency.servers import Done, Machine
from nearload.lab.traffic.workload import BackendKind
from node.config.http import Timeouts

QUEUE_TIMEOUT_MS = 1000 * Timeouts().queue_s
FAILURE_MS = 1.0


class SimulatedRequest:
    __slots__ = ("at_ms", "failed", "in_flight", "key", "latency_ms", "origin", "service_ms", "shed", "site", "work_ms")

    def __init__(self, request: SceneRequest) -> None:
        self.at_ms, self.origin, self.work_ms, self.failed, self.key = request
        self.site = self.in_flight = 0
        self.service_ms = self.latency_ms = 0.0
        self.shed = False


class SiteModel:
    """A site: a balancer that lets `limit` requests through, and a backend with its own, unseen queue."""

    def __init__(self, clock: Clock, machine: Machine, done: Callable[[SimulatedRequest], None]) -> None:
        self.machine, self.slowdown, self.broken = machine, 1.0, False
        self.limit: int | None = None
        self.log = ServiceLog(clock.now_ms)
        self.queue: deque[tuple[SimulatedRequest, float]] = deque()
        self._clock, self._done = clock, done

    @property
    def in_flight(self) -> int:
        return self.log.level + len(self.queue)

    def accept(self, job: SimulatedRequest) -> None:
        self.queue.append((job, self._clock.now_ms))
        self.dispatch()

    def dispatch(self) -> None:
        now_ms = self._clock.now_ms
        while self.queue:
            job, since_ms = self.queue[0]
            if now_ms - since_ms > QUEUE_TIMEOUT_MS:
                job.shed = job.failed = True
                self._clock.after(0, self._done, job)
            elif self.limit and self.log.level >= self.limit:
                return
            else:
                finish = partial(self._finish, job, self.log.begin(now_ms))
                job.failed, job.service_ms = job.failed or self.broken, job.work_ms * self.slowdown
                if job.failed:
                    self._clock.after(FAILURE_MS, finish)
                else:
                    self.start(job, finish)
            self.queue.popleft()

    def start(self, job: SimulatedRequest, done: Done) -> None:
        self.machine.start(job.service_ms, done)

    def _finish(self, job: SimulatedRequest, local_request: InFlightRequest, _: None) -> None:
        self.log.end(local_request, self._clock.now_ms, 0.0 if job.failed else 1.0)
        job.in_flight = self.in_flight
        self.dispatch()
        self._done(job)


class Balancer:
    """The routing of all sites."""

    def start(self, scene: Scene, clock: Clock, servers: Sequence[SiteModel]) -> None:
        self.scene, self.clock, self.servers = scene, clock, servers

    def enter(self, phase: ScenePhase) -> None:
        """The truth, for a baseline that is allowed to know it."""

    def pick(self, job: SimulatedRequest) -> int:
        raise NotImplementedError

    def on_response(self, job: SimulatedRequest) -> None:
        """The answer is back at the job's origin."""


def play(
    scene: Scene, requests: Sequence[SceneRequest], balancer: Balancer, server: type[SiteModel] = SiteModel
) -> list[SimulatedRequest]:
    """Every request, in order of arrival, once all have been answered."""
    clock, rtt_ms = Clock(), scene.topology.rtt_ms
    jobs = [SimulatedRequest(request) for request in requests]
    unanswered = len(jobs)

    def answer(job: SimulatedRequest) -> None:
        nonlocal unanswered
        unanswered -= 1
        job.latency_ms = clock.now_ms - job.at_ms
        balancer.on_response(job)

    def done(job: SimulatedRequest) -> None:
        if job.site == job.origin:
            answer(job)
        else:
            clock.after(rtt_ms[job.origin][job.site] / 2, answer, job)

    def enter(phase: ScenePhase) -> None:
        for site, each in enumerate(servers):
            each.slowdown, each.broken = phase.slowdown[site], site in phase.broken
        balancer.enter(phase)

    machines = [Machine(clock, scene.backend, workers) for workers in scene.topology.workers]
    if scene.backend == BackendKind.DATABASE:
        machines = [Machine(clock, scene.backend, scene.database_workers)] * len(machines)
    servers = [server(clock, machine, done) for machine in machines]
    balancer.start(scene, clock, servers)
    for phase in scene.phases:
        clock.after(phase.from_ms, enter, phase)
    for job in jobs:
        clock.run_until(job.at_ms)
        job.site = balancer.pick(job)
        if job.site == job.origin:
            servers[job.site].accept(job)
        else:
            clock.after(rtt_ms[job.origin][job.site] / 2, servers[job.site].accept, job)
    while unanswered:
        clock.run_until(clock.now_ms + scene.work_ms)
    return jobs
