"""Lasting overload, on direct evidence: even quick requests wait longer than allowed, and the wait keeps growing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from coordinator.estimation.service_log import Sample

PARTS = 4
"""The quick requests are one in so many. A period and a limited backlog last this part of the allowed wait."""
PERIOD_SAMPLES = 16
GROWTH, STEPS = 1.2, 3
"""The level and the quick time must both have grown by this factor, so many times over."""
LASTING = 2.5
"""And for so many times the allowed wait. What ends sooner is a burst."""


class _Period(NamedTuple):
    level: int
    quick_ms: float
    throughput: float
    at_ms: float


class Overload:
    def __init__(self) -> None:
        self._proven = False
        self._steps: list[_Period] = []
        """Periods in each of which the level and the wait were GROWTH times those of the one before."""
        self._last = _Period(0, 0.0, 0.0, 0.0)
        self._took_ms: list[float] = []
        self._completed = 0
        self._elapsed_ms = self._calm_ms = 0.0

    def update(
        self, samples: Sequence[Sample], completed: int, level: int, queued: int, elapsed_ms: float, allowed_ms: float
    ) -> int | None:
        """While overload lasts, the number of requests that the backends get through in a short wait."""
        self._took_ms += (sample.took_ms for sample in samples)
        self._completed += completed
        self._elapsed_ms += elapsed_ms
        self._calm_ms = 0.0 if queued else self._calm_ms + elapsed_ms
        self._proven = self._proven and self._calm_ms < allowed_ms
        if self._elapsed_ms >= allowed_ms / PARTS and len(self._took_ms) >= PERIOD_SAMPLES:
            quick_ms = sorted(self._took_ms)[len(self._took_ms) // PARTS]
            self._judge(
                _Period(level, quick_ms, self._completed / self._elapsed_ms, self._last.at_ms + self._elapsed_ms),
                allowed_ms,
            )
            self._took_ms, self._completed, self._elapsed_ms = [], 0, 0.0
        return math.ceil(self._last.throughput * allowed_ms / PARTS) if self._proven else None

    def _judge(self, now: _Period, allowed_ms: float) -> None:
        steps, rising, self._last = self._steps, now.level > self._last.level, now
        if not steps or now.level * GROWTH < steps[-1].level or now.quick_ms * GROWTH < steps[-1].quick_ms:
            steps[:] = [now]
        elif now.level > GROWTH * steps[-1].level and now.quick_ms > GROWTH * steps[-1].quick_ms:
            steps.append(now)
        waits = now.quick_ms > max(steps[0].quick_ms + allowed_ms, PARTS * steps[0].quick_ms)
        if waits and rising and len(steps) > STEPS and now.at_ms - steps[0].at_ms > LASTING * allowed_ms:
            # A server that does more as it holds more is filling up with long requests, and has no queue.
            earlier = steps[-1 - STEPS]
            if now.throughput < earlier.throughput * math.sqrt(now.level / max(1, earlier.level)):
                self._proven, self._calm_ms, steps[:] = True, 0.0, []
