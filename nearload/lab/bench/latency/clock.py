"""Virtual time, in ms."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any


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
