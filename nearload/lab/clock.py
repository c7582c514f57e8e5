"""The clock of the lab's simulations: a discrete-event scheduler on virtual time, in ms.

Time stands still while a callback runs, and then jumps to the next event. A simulation therefore takes only the
processor time of its callbacks, and gives the same result on any machine.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any, Protocol


class Clock(Protocol):
    """What code needs in order to run both on a `VirtualClock` and on real time (`traffic.timers.Timers`)."""

    @property
    def now_ms(self) -> float: ...

    def at(self, time_ms: float, callback: Callable[..., object], *args: Any) -> None: ...


class VirtualClock:
    """Runs callbacks in order of time, and in the order of scheduling where times are equal. None can be cancelled."""

    def __init__(self) -> None:
        self.now_ms = 0.0
        self._events: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._sequence = itertools.count()

    @property
    def next_event_ms(self) -> float:
        """The time of the earliest callback that has yet to run, or infinity."""
        return self._events[0][0] if self._events else math.inf

    def at(self, time_ms: float, callback: Callable[..., object], *args: Any) -> None:
        heapq.heappush(self._events, (time_ms, next(self._sequence), callback, args))

    def after(self, delay_ms: float, callback: Callable[..., object], *args: Any) -> None:
        heapq.heappush(self._events, (self.now_ms + delay_ms, next(self._sequence), callback, args))

    def run_until(self, end_ms: float) -> None:
        """Run every callback that is due by `end_ms`, including those scheduled meanwhile, and stop at that time."""
        events = self._events
        while events and events[0][0] <= end_ms:
            self.now_ms, _, callback, args = heapq.heappop(events)
            callback(*args)
        self.now_ms = end_ms
