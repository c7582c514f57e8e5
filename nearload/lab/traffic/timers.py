"""Real timers that keep time to a fraction of a millisecond, where uvloop's own round to whole milliseconds.

The sample backend, the load generator and the delay relays use them, since their errors add to measured latencies.
"""

import asyncio
import ctypes
import math
import os
import struct
import sys
import time
from collections.abc import Callable
from typing import Any

from nearload.lab.clock import VirtualClock

_TFD_TIMER_ABSTIME = 1
_ITIMERSPEC = struct.Struct("4l")  # the interval and the first expiry, each as seconds and nanoseconds
_NS_PER_S = 10**9
_MIN_LOOP_DELAY_S = 0.001  # uvloop would round a shorter delay to none, and spin


class Timers:
    """A `Clock` on `time.monotonic()`, in the running event loop. It never calls back early.

    On Linux a timerfd(2) wakes the loop. Elsewhere the loop's own timer does, up to a millisecond late.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._queue = VirtualClock()  # which each wake-up runs as far as the real time
        self._armed_for_ms = math.inf
        self._loop_timer: asyncio.TimerHandle | None = None
        self._timerfd = -1
        if sys.platform == "linux":
            self._libc = ctypes.CDLL(None)
            self._timerfd = self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._timerfd >= 0:
            self._loop.add_reader(self._timerfd, self._fire)

    @property
    def now_ms(self) -> float:
        return time.monotonic() * 1000

    def at(self, time_ms: float, callback: Callable[..., object], *args: Any) -> None:
        self._queue.at(time_ms, callback, *args)
        if time_ms < self._armed_for_ms:
            self._arm(time_ms)

    def call_at(self, time_s: float, callback: Callable[[], object]) -> None:
        """The same as `at`, for a time in seconds."""
        self.at(time_s * 1000, callback)

    def close(self) -> None:
        self._queue = VirtualClock()
        self._armed_for_ms = -math.inf
        if self._loop_timer:
            self._loop_timer.cancel()
        if self._timerfd >= 0:
            self._loop.remove_reader(self._timerfd)
            os.close(self._timerfd)
            self._timerfd = -1

    def _fire(self) -> None:
        self._armed_for_ms = -math.inf  # so that timers which the callbacks add cost only the one system call below
        try:
            self._queue.run_until(self.now_ms)
        finally:
            self._arm(self._queue.next_event_ms)

    def _arm(self, time_ms: float) -> None:
        self._armed_for_ms = time_ms
        if self._timerfd >= 0:
            # Setting a timerfd also clears its readiness, so it need never be read. An expiry of zero disarms it.
            expiry = divmod(max(1, math.ceil(time_ms * 1e6)), _NS_PER_S) if time_ms < math.inf else (0, 0)
            self._libc.timerfd_settime(self._timerfd, _TFD_TIMER_ABSTIME, _ITIMERSPEC.pack(0, 0, *expiry), None)
            return
        if self._loop_timer:
            self._loop_timer.cancel()
        if time_ms < math.inf:
            self._loop_timer = self._loop.call_later(max((time_ms - self.now_ms) / 1000, _MIN_LOOP_DELAY_S), self._fire)
