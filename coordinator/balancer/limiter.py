"""The concurrency limiter: slots for a site's backends, and a bounded FIFO queue of the requests that wait for one.

The slots are unlimited unless `backend.concurrency` is written, or lasting overload has been proven. Times are in ms.
"""

import sys
from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

SLOT_TIME_WEIGHT = 0.05
"""The weight of each request in the moving average of the time for which a slot is held."""
MAX_EXPECTED_WAIT = 0.8
"""A request that is expected to wait for more than this share of the longest allowed wait is refused at once."""

Waiter = TypeVar("Waiter")


class ConcurrencyLimiter(Generic[Waiter]):
    def __init__(self, admit: Callable[[Waiter, float], None]) -> None:
        """`admit` is called, with the time, for a request that gets a slot after waiting."""
        self.limit = self.max_waiting = sys.maxsize
        self.max_wait_ms = 0.0
        self.in_service = 0
        """The slots that are taken."""
        self.waiting: OrderedDict[Waiter, float] = OrderedDict()
        """The queue, with the time at which each request joined it."""
        self._admit = admit
        self._mean_slot_ms = 0.0
        self._admitting = False

    def resize(self, limit: int | None, now_ms: float) -> None:
        self.limit = limit or sys.maxsize
        self._admit_waiting(now_ms)

    def enqueue(self, request: Waiter, now_ms: float) -> bool:
        """For a request that found no free slot. False if the queue is full, or too long to be worth joining."""
        waiting = len(self.waiting)
        expected_wait_ms = waiting * self._mean_slot_ms / self.limit
        would_time_out = waiting > self.limit and expected_wait_ms > MAX_EXPECTED_WAIT * self.max_wait_ms
        if waiting >= self.max_waiting or would_time_out:
            return False
        self.waiting[request] = now_ms
        return True

    def leave(self, held_ms: float, now_ms: float) -> None:
        """Gives back a slot that was held for `held_ms`."""
        self.in_service -= 1
        if held_ms > self.max_wait_ms:
            held_ms = self.max_wait_ms  # one very long request says little about the next
        self._mean_slot_ms += SLOT_TIME_WEIGHT * (held_ms - self._mean_slot_ms)
        if self.waiting:
            self._admit_waiting(now_ms)

    def pop_expired(self, now_ms: float) -> Waiter | None:
        """Takes the oldest request off the queue, if it has waited for too long."""
        if self.waiting and now_ms - next(iter(self.waiting.values())) > self.max_wait_ms:
            return self.waiting.popitem(last=False)[0]
        return None

    def _admit_waiting(self, now_ms: float) -> None:
        # An admitted request that fails at once calls `leave`, and so this method again. Without the flag, a long queue
        # of such requests would overflow the stack.
        if self._admitting:
            return
        self._admitting = True
        try:
            while self.waiting and self.in_service < self.limit:
                self.in_service += 1
                self._admit(self.waiting.popitem(last=False)[0], now_ms)
        finally:
            self._admitting = False
