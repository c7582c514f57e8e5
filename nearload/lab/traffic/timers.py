"""Timers that keep time to a fraction of a millisecond. uvloop's own round to whole ones."""

import asyncio
import ctypes
import heapq
import itertools
import math
import os
import struct
import sys
import time
from collections.abc import Callable

_ABSOLUTE_TIME = 1  # TFD_TIMER_ABSTIME
_ITIMERSPEC = struct.Struct("4l")


class Timers:
    """Calls back at moments of `time.monotonic()`, never early, and in the order given where they are equal.

    On Linux a timerfd wakes the loop. Elsewhere the loop's own timer does, up to a millisecond late.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._due: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self._armed_for = math.inf
        self._fallback: asyncio.TimerHandle | None = None
        self._descriptor = -1
        if sys.platform == "linux":
            self._libc = ctypes.CDLL(None)
            self._descriptor = self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._descriptor >= 0:
            self._loop.add_reader(self._descriptor, self._fire)

    def call_at(self, moment: float, callback: Callable[[], object]) -> None:
        heapq.heappush(self._due, (moment, next(self._order), callback))
        if moment < self._armed_for:
            self._arm(moment)

    def close(self) -> None:
        self._due.clear()
        self._armed_for = -math.inf
        if self._fallback:
            self._fallback.cancel()
        if self._descriptor >= 0:
            self._loop.remove_reader(self._descriptor)
            os.close(self._descriptor)
            self._descriptor = -1

    def _fire(self) -> None:
        self._armed_for = -math.inf  # so that what the callbacks add is armed once, below
        now = time.monotonic()
        try:
            while self._due and self._due[0][0] <= now:
                heapq.heappop(self._due)[2]()
        finally:
            self._arm(self._due[0][0] if self._due else math.inf)

    def _arm(self, moment: float) -> None:
        self._armed_for = moment
        if self._descriptor >= 0:
            # Setting it also clears its readiness, so it is never read. All zeros disarm it.
            value = divmod(max(1, math.ceil(moment * 1e9)), 10**9) if moment < math.inf else (0, 0)
            self._libc.timerfd_settime(self._descriptor, _ABSOLUTE_TIME, _ITIMERSPEC.pack(0, 0, *value), None)
            return
        if self._fallback:
            self._fallback.cancel()
        if moment < math.inf:
            self._fallback = self._loop.call_later(max(moment - time.monotonic(), 0.001), self._fire)
