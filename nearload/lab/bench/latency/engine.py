"""Plays requests through sites of first-come, first-served workers, on virtual time. Times are in ms."""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from coordinator.estimation.counters import Counters
from coordinator.estimation.levels import LevelTotals
from nearload.lab.bench.latency.scenes import Phase, Request, Scene

NO_LIMIT = 1 << 30


class Clock:
    def __init__(self) -> None:
        self.now_ms = 0.0
        self._events: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self._order = itertools.count()

    def after(self, delay_ms: float, action: Callable[[Any], None], subject: Any = None) -> None:
        heapq.heappush(self._events, (self.now_ms + delay_ms, next(self._order), action, subject))

    def run_until(self, end_ms: float) -> None:
        events = self._events
        while events and events[0][0] <= end_ms:
            self.now_ms, _, action, subject = heapq.heappop(events)
            action(subject)
        self.now_ms = end_ms


class Job:
    __slots__ = ("admitted_ms", "at_ms", "latency_ms", "level", "origin", "present", "service_ms", "site", "work_ms")

    def __init__(self, at_ms: float, origin: int, work_ms: float) -> None:
        self.at_ms, self.origin, self.work_ms = at_ms, origin, work_ms
        self.site = self.level = self.present = 0
        self.admitted_ms = self.service_ms = self.latency_ms = 0.0


class Server:
    """A site: a balancer that lets `admit` requests through, and a pool of workers with its own, unseen queue."""

    def __init__(self, clock: Clock, workers: int, done: Callable[[Job], None]) -> None:
        self.workers, self.admit, self.slowdown = workers, NO_LIMIT, 1.0
        self.present = self.arrivals = 0
        self._clock, self._done = clock, done
        self._in_service = self._busy = self._completed = 0
        self._service_ms = 0.0
        self._queue: deque[Job] = deque()
        self._backlog: deque[Job] = deque()
        self._levels = LevelTotals()

    def accept(self, job: Job) -> None:
        self.present += 1
        self._queue.append(job)
        self.dispatch()

    def dispatch(self) -> None:
        while self._queue and self._in_service < self.admit:
            job = self._queue.popleft()
            self._in_service += 1
            job.level, job.admitted_ms = self._in_service, self._clock.now_ms
            self._backlog.append(job)
        while self._backlog and self._busy < self.workers:
            job = self._backlog.popleft()
            self._busy += 1
            job.service_ms = job.work_ms * self.slowdown
            self._clock.after(job.service_ms, self._finish, job)

    def _finish(self, job: Job) -> None:
        self.present -= 1
        self._in_service -= 1
        self._busy -= 1
        self._completed += 1
        self._service_ms += self._clock.now_ms - job.admitted_ms
        self._levels.add(job.level, 1.0, self._clock.now_ms - job.admitted_ms)
        job.present = self.present
        if self.present > self._busy:
            self.dispatch()
        self._done(job)

    def read(self) -> Counters:
        return Counters(
            arrivals=self.arrivals,
            demand=self.arrivals,
            completed=self._completed,
            completed_work=self._completed,
            service_ms=self._service_ms,
            in_service=self._in_service,
            queued=len(self._queue),
            by_level=self._levels.read(),
        )


class Balancer:
    """The routing of all sites."""

    def start(self, scene: Scene, clock: Clock, servers: Sequence[Server]) -> None:
        self.scene, self.clock, self.servers = scene, clock, servers

    def enter(self, phase: Phase) -> None:
        """The truth, for a baseline that is allowed to know it."""

    def pick(self, origin: int) -> int:
        raise NotImplementedError

    def answered(self, job: Job) -> None:
        """The answer is back at the job's origin."""


def play(scene: Scene, requests: Sequence[Request], balancer: Balancer) -> list[Job]:
    """Every request, in order of arrival, once all have been answered."""
    clock, rtt_ms = Clock(), scene.world.rtt_ms
    jobs = [Job(*request[:3]) for request in requests]
    unanswered = len(jobs)

    def answer(job: Job) -> None:
        nonlocal unanswered
        unanswered -= 1
        job.latency_ms = clock.now_ms - job.at_ms
        balancer.answered(job)

    def done(job: Job) -> None:
        if job.site == job.origin:
            answer(job)
        else:
            clock.after(rtt_ms[job.origin][job.site] / 2, answer, job)

    def enter(phase: Phase) -> None:
        for server, slowdown in zip(servers, phase.slowdown, strict=True):
            server.slowdown = slowdown
        balancer.enter(phase)

    servers = [Server(clock, workers, done) for workers in scene.world.workers]
    balancer.start(scene, clock, servers)
    for phase in scene.phases:
        clock.after(phase.from_ms, enter, phase)
    for job in jobs:
        clock.run_until(job.at_ms)
        servers[job.origin].arrivals += 1
        job.site = balancer.pick(job.origin)
        if job.site == job.origin:
            servers[job.site].accept(job)
        else:
            clock.after(rtt_ms[job.origin][job.site] / 2, servers[job.site].accept, job)
    while unanswered:
        clock.run_until(clock.now_ms + scene.work_ms)
    return jobs
