"""The kinds of backend, on virtual time. Times are in ms."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable

from nearload.lab.bench.latency.clock import Clock
from nearload.lab.traffic.workload import BackendKind, progress_rate

Done = Callable[[None], None]


class Machine:
    """The running requests all progress at one rate, and the others wait in line."""

    def __init__(self, clock: Clock, kind: str, workers: int) -> None:
        self.workers = workers
        self._clock, self.kind = clock, kind
        self._running: list[tuple[float, int, Done]] = []
        """By the progress at which each ends."""
        self._waiting: deque[tuple[float, Done]] = deque()
        self._order = itertools.count()
        self._progress = self._at_ms = self._rate = 0.0
        self._awaited = -1

    def start(self, work_ms: float, done: Done) -> None:
        self._waiting.append((work_ms, done))
        self._advance()

    def _advance(self) -> None:
        now_ms, running = self._clock.now_ms, self._running
        self._progress, self._at_ms = self._progress + (now_ms - self._at_ms) * self._rate, now_ms
        room = math.inf if self.kind in (BackendKind.CORES, BackendKind.UNLIMITED) else self.workers
        while self._waiting and len(running) < room:
            work_ms, done = self._waiting.popleft()
            entry: tuple[float, int, Done] = (self._progress + work_ms, next(self._order), done)
            heapq.heappush(running, entry)
        self._awaited = next(self._order)
        if running:
            self._rate = progress_rate(self.kind, self.workers, len(running))
            self._clock.after(max(0.0, running[0][0] - self._progress) / self._rate, self._finish, self._awaited)

    def _finish(self, awaited: int) -> None:
        if awaited == self._awaited:
            done = heapq.heappop(self._running)[2]
            self._advance()
            done(None)
