"""Lasting overload, on direct evidence: even quick requests wait longer than allowed, and the wait keeps growing."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from coordinator.estimation.service_log import Sample

PERIOD_SAMPLES = 24
REMEMBERED_PERIODS = 1024
GROWTH = 4
"""The level must have grown by this factor, and the time of the quickest quarter with it, but not the throughput."""
LASTING = 2.0
"""That growth must have taken so many times the allowed wait. What ends sooner is a burst."""


class _Period(NamedTuple):
    at_ms: float
    level: int
    quick_ms: float
    throughput: float


class Overload:
    def __init__(self) -> None:
        self._enough: _Period | None = None
        """While overload lasts, a period in which the backends did as much with far fewer requests."""
        self._periods = deque([_Period(0.0, 0, 0.0, 0.0)], maxlen=REMEMBERED_PERIODS)
        self._took_ms: list[float] = []
        self._completed = 0
        self._at_ms = self._calm_ms = 0.0

    def update(
        self, samples: Sequence[Sample], completed: int, level: int, queued: int, elapsed_ms: float, allowed_ms: float
    ) -> int | None:
        """While overload lasts, the most requests to let through to the backends."""
        self._took_ms += (sample.took_ms for sample in samples)
        self._completed += completed
        self._at_ms += elapsed_ms
        self._calm_ms = 0.0 if queued else self._calm_ms + elapsed_ms
        if self._calm_ms > allowed_ms:
            self._enough = None
        length_ms = self._at_ms - self._periods[-1].at_ms
        if length_ms >= allowed_ms / GROWTH and len(self._took_ms) >= PERIOD_SAMPLES:
            quick_ms = sorted(self._took_ms)[len(self._took_ms) // 4]
            self._judge(_Period(self._at_ms, level, quick_ms, self._completed / length_ms), allowed_ms)
            self._took_ms, self._completed = [], 0
        return self._enough and max(1, self._enough.level)

    def _judge(self, now: _Period, allowed_ms: float) -> None:
        if self._enough and now.throughput > 2 * self._enough.throughput:
            self._enough = None  # the backends have grown, and may take more still
        elif not self._enough and now.quick_ms > allowed_ms and now.level > self._periods[-1].level:
            then = next((each for each in reversed(self._periods) if each.level * GROWTH <= now.level), now)
            # A server that fills up with long requests does more as it holds more. A new kind of work is no growth.
            queues = now.throughput < 1.5 * then.throughput and 2 < now.quick_ms / (then.quick_ms or 1e-3) < 2 * GROWTH
            if queues and now.at_ms - then.at_ms > LASTING * allowed_ms:
                self._enough, self._calm_ms = then, 0.0
        self._periods.append(now)
