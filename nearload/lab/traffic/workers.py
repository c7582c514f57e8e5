"""How the sample backend's requests share its workers. It does no I/O: it is given the time, in seconds."""

import heapq
import itertools
import math
from collections import deque
from typing import Protocol

from nearload.lab.traffic.workload import BATCH_SLOWDOWN, BackendKind

AVERAGE_S = 0.1


class WorkItem(Protocol):
    """Work in steps. Each method gives the next step's time at full speed, or None to leave the worker."""

    def begin(self) -> float | None:
        """An infinite time keeps the worker until `WorkerPool.release`."""

    def step(self) -> float | None: ...


class LoadAverage:
    """Exponential averages over time, as shares of the workers."""

    def __init__(self) -> None:
        self.busy = self.in_flight = 0.0

    def add(self, seconds: float, present: int, workers: int) -> None:
        weight, share = -math.expm1(-seconds / AVERAGE_S), present / workers if workers else 0.0
        self.busy += weight * (min(share, 1.0) - self.busy)
        self.in_flight += weight * (share - self.in_flight)

    @property
    def crowding(self) -> float:
        """From 0 towards 1. Unlike `busy`, it still tells a short line from a long one."""
        return self.in_flight / (1 + self.in_flight)


class WorkerPool:
    """All running jobs have one speed. So one clock of work done serves them all, and their order never changes."""

    def __init__(self, kind: str, count: int, now: float) -> None:
        self.running = 0
        self.load = LoadAverage()
        self._kind, self._count, self._now = kind, count, now
        self._done_s = 0.0
        self._line: deque[WorkItem] = deque()
        self._steps: list[tuple[float, int, WorkItem]] = []  # by the reading of `_done_s` at which they end
        self._order = itertools.count()

    @property
    def queued(self) -> int:
        return len(self._line)

    @property
    def due(self) -> float:
        """When the next step ends, if nothing arrives."""
        return self._now + max(0.0, self._steps[0][0] - self._done_s) / self._speed() if self._steps else math.inf

    def configure(self, kind: str, count: int, now: float) -> None:
        self.advance(now)
        self._kind, self._count = kind, count
        self._admit()

    def submit(self, job: WorkItem, now: float) -> None:
        self.advance(now)
        self._line.append(job)
        self._admit()

    def release(self, now: float) -> None:
        self.advance(now)
        self.running -= 1
        self._admit()

    def advance(self, now: float) -> None:
        """Each step ends at its own moment, and the next begins there, so a late call costs no capacity."""
        while (due := self.due) <= now:
            self._move_to(due)
            job = heapq.heappop(self._steps)[2]
            self._continue(job, job.step())
            self._admit()
        self._move_to(now)

    def _speed(self) -> float:
        if self._kind == BackendKind.CORES and 0 < self._count < self.running:
            return self._count / self.running
        if self._kind == BackendKind.BATCHING and self.running:
            return 1 / (1 + BATCH_SLOWDOWN * (self.running - 1))
        return 1.0

    def _move_to(self, moment: float) -> None:
        self._done_s += (moment - self._now) * self._speed()
        self.load.add(moment - self._now, self.running + self.queued, self._count)
        self._now = moment

    def _admit(self) -> None:
        has_line = self._count and self._kind not in (BackendKind.CORES, BackendKind.UNLIMITED)
        while self._line and not (has_line and self.running >= self._count):
            job = self._line.popleft()
            self.running += 1
            self._continue(job, job.begin())

    def _continue(self, job: WorkItem, step_s: float | None) -> None:
        if step_s is None:
            self.running -= 1
        elif step_s < math.inf:
            heapq.heappush(self._steps, (self._done_s + step_s, next(self._order), job))
