"""Admission: while a limit is in force, the requests beyond it wait their turn in a bounded queue."""

import sys
from collections import OrderedDict
from typing import Protocol

from node.config import Config
from node.dataplane.builtin.faults import Fault

HOLD_SMOOTHING = 0.05
PATIENCE = 0.8  # of timeouts.queue_s: an arrival that would wait longer is refused at once


class Entrant(Protocol):
    picked_at: float

    def admitted(self, now: float) -> None: ...

    def fail(self, fault: Fault, now: float) -> None: ...


class ConcurrencyLimiter:
    def __init__(self, config: Config) -> None:
        self.in_service = 0
        self.waiting: OrderedDict[Entrant, None] = OrderedDict()
        self._admit = config.backend.concurrency or sys.maxsize
        self._mean_hold_s = 0.0
        self._admitting = False
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._max_waiting = config.limits.queue
        self._max_wait_s = config.timeouts.queue_s

    def resize(self, limit: int | None, now: float) -> None:
        self._admit = limit or sys.maxsize
        self._admit_waiting(now)

    def enter(self, attempt: Entrant, now: float) -> None:
        """Ends in `attempt.admitted` or `attempt.fail`, now or later."""
        waiting = len(self.waiting)
        if self.in_service < self._admit and not waiting:
            self.in_service += 1
            attempt.admitted(now)
        elif waiting >= self._max_waiting or (
            waiting > self._admit and waiting * self._mean_hold_s > PATIENCE * self._max_wait_s * self._admit
        ):
            attempt.fail(Fault.QUEUE_FULL, now)
        else:
            self.waiting[attempt] = None

    def leave(self, held_s: float, now: float) -> None:
        self.in_service -= 1
        if held_s > self._max_wait_s:
            held_s = self._max_wait_s  # one very long request says little about the next
        self._mean_hold_s += HOLD_SMOOTHING * (held_s - self._mean_hold_s)
        if self.waiting:
            self._admit_waiting(now)

    def sweep(self, now: float) -> None:
        while self.waiting and now - next(iter(self.waiting)).picked_at > self._max_wait_s:
            self.waiting.popitem(last=False)[0].fail(Fault.QUEUE_TIMEOUT, now)

    def _admit_waiting(self, now: float) -> None:
        # An attempt that fails at once leaves from within this loop, which must not nest once for each in the queue.
        if self._admitting:
            return
        self._admitting = True
        try:
            while self.waiting and self.in_service < self._admit:
                self.in_service += 1
                self.waiting.popitem(last=False)[0].admitted(now)
        finally:
            self._admitting = False
