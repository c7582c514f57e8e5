"""The lab's model of a backend: how requests share a number of workers. Times are in ms.

The sample backend runs it on real timers, and the latency simulation on a virtual clock.

In every kind of backend, all running requests progress at one speed, which depends only on how many they are. So one
counter, the work that each running request has received so far, serves them all. A request that starts when the counter
reads c, and needs w of work, ends when the counter reads c + w, whatever arrives meanwhile. A heap of those readings
tells which request ends next, and the current speed tells when. This is the virtual-time method for processor sharing.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from nearload.lab.clock import Clock

BATCH_SLOWDOWN = 1 / 21
"""How much each running request slows the others. It models a token that takes 20 ms, plus 1 ms for each request."""
LOAD_TIME_CONSTANT_MS = 100.0
ROUNDING_MS = 1e-6
"""Two computations of one moment differ by less than this, which is not worth a second timer."""


class BackendKind(StrEnum):
    """How a backend's requests share its workers."""

    POOL = "pool"
    """Each worker takes one request, and the other requests wait in a FIFO queue."""
    CORES = "cores"
    """Processor sharing: all requests run at once, each on an equal share of the workers."""
    BATCHING = "batching"
    """A pool in which each running request slows the others, as in a model server."""
    UNLIMITED = "unlimited"
    """All requests run at once, at full speed."""
    DATABASE = "database"
    """One pool that the backends of all sites share."""


_WITHOUT_QUEUE = (BackendKind.CORES, BackendKind.UNLIMITED)


def request_speed(kind: str, workers: int, running: int) -> float:
    """The ms of work that each of `running` requests receives in one ms."""
    if 0 < workers < running and kind == BackendKind.CORES:
        return workers / running
    if kind == BackendKind.BATCHING and running:
        return 1 / (1 + BATCH_SLOWDOWN * (running - 1))
    return 1.0


class WorkItem(Protocol):
    """A request's work, in one or more steps. Each method returns the next step's work, or None to free the worker."""

    def begin(self) -> float | None:
        """The request has got a worker. Infinite work keeps the worker until `WorkerPool.release` is called."""

    def step(self) -> float | None:
        """A step has ended."""


@dataclass(slots=True)
class _SingleStep:
    work_ms: float
    on_done: Callable[[], object]

    def begin(self) -> float:
        return self.work_ms

    def step(self) -> None:
        self.on_done()


class LoadAverage:
    """Exponential moving averages of a backend's load, for its ORCA load reports."""

    def __init__(self) -> None:
        self.busy = 0.0
        """The share of the workers that are busy."""
        self.in_flight = 0.0
        """Running and queued requests for each worker."""

    def add(self, elapsed_ms: float, in_flight: int, workers: int) -> None:
        weight = -math.expm1(-elapsed_ms / LOAD_TIME_CONSTANT_MS)
        per_worker = in_flight / workers if workers else 0.0
        self.busy += weight * (min(per_worker, 1.0) - self.busy)
        self.in_flight += weight * (per_worker - self.in_flight)

    @property
    def crowding(self) -> float:
        """n / (n + workers), for n requests in flight. Unlike `busy`, it tells a short queue from a long one."""
        return self.in_flight / (1 + self.in_flight)


class WorkerPool:
    """The workers of one backend, and its queue. With 0 `workers` there is no limit."""

    def __init__(self, clock: Clock, kind: str, workers: int) -> None:
        self.kind, self.workers = kind, workers
        self.running = 0
        self.queue: deque[WorkItem] = deque()
        self.load = LoadAverage()
        self._clock = clock
        self._progress_ms = 0.0  # the counter of work received, as of `_updated_ms`
        self._updated_ms = clock.now_ms
        self._speed = 1.0
        self._steps: list[tuple[float, int, WorkItem]] = []  # a heap, by the progress at which each step ends
        self._sequence = itertools.count()
        self._next_end_ms = self._timer_ms = math.inf
        self._in_step = False

    def run(self, work_ms: float, on_done: Callable[[], object]) -> None:
        """Submit work that has a single step."""
        self.submit(_SingleStep(work_ms, on_done))

    def submit(self, item: WorkItem) -> None:
        if self._in_step:
            # The item whose step has just ended submits another. `_catch_up` is running, and will admit it.
            self.queue.append(item)
            return
        self._catch_up()
        self.queue.append(item)
        self._admit()

    def configure(self, kind: str, workers: int) -> None:
        """Change the backend while it runs. Running requests keep their workers and the work that they have had."""
        self._catch_up()
        self.kind, self.workers = kind, workers
        self._admit()

    def release(self) -> None:
        """Free the worker of an item that began with infinite work."""
        self._catch_up()
        self.running -= 1
        self._admit()

    def _catch_up(self) -> None:
        """End the steps that are due, each at its own moment, so that a late timer costs the backend no capacity."""
        now_ms = self._clock.now_ms
        while self._next_end_ms <= now_ms:
            self._advance_to(self._next_end_ms)
            item = heapq.heappop(self._steps)[2]
            self._in_step = True
            self._start_step(item, item.step())
            self._in_step = False
            self._admit()
        self._advance_to(now_ms)

    def _advance_to(self, time_ms: float) -> None:
        if elapsed_ms := time_ms - self._updated_ms:
            self._progress_ms += elapsed_ms * self._speed
            self.load.add(elapsed_ms, self.running + len(self.queue), self.workers)
            self._updated_ms = time_ms

    def _start_step(self, item: WorkItem, work_ms: float | None) -> None:
        if work_ms is None:
            self.running -= 1
        elif work_ms < math.inf:
            heapq.heappush(self._steps, (self._progress_ms + work_ms, next(self._sequence), item))

    def _admit(self) -> None:
        """Give free workers to queued items, and set a timer for the next step to end."""
        has_limit = self.workers > 0 and self.kind not in _WITHOUT_QUEUE
        while self.queue and not (has_limit and self.running >= self.workers):
            item = self.queue.popleft()
            self.running += 1
            self._start_step(item, item.begin())
        self._speed = request_speed(self.kind, self.workers, self.running)
        remaining_ms = max(0.0, self._steps[0][0] - self._progress_ms) if self._steps else math.inf
        self._next_end_ms = self._updated_ms + remaining_ms / self._speed
        self._set_timer()

    def _set_timer(self) -> None:
        # Timers cannot be cancelled. One that has become too early does no harm: it only sets the next.
        if self._next_end_ms < self._timer_ms - ROUNDING_MS:
            self._timer_ms = self._next_end_ms
            self._clock.at(self._timer_ms, self._on_timer, self._timer_ms)

    def _on_timer(self, time_ms: float) -> None:
        if time_ms == self._timer_ms:  # or else an earlier timer has replaced this one
            self._catch_up()
            self._timer_ms = math.inf
            self._set_timer()
