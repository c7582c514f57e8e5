"""The service of HAProxy's backends, as the meter wants it, from polled levels and logged requests.

The *level* is the number of requests at the backends. Times are in ms, on a steady clock.
"""

from bisect import bisect
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordinator.estimation.service_log import SAMPLES_KEPT, RawSample, ServiceTotals, spread_over_levels
from coordinator.model.arrays import Floats

REMEMBERED = 4096  # changes of the level
MOST_STEPS = 16


class Stay(NamedTuple):
    """A request that has left the backends."""

    took_ms: float
    work: float
    """0 if it was not served."""
    ended_ms: float
    first_level: int
    """Itself included, and so in `last_level`."""
    last_level: int


class _Mark(NamedTuple):
    at_ms: float
    area_ms: float
    """The integral of the level until then."""
    ended: int


class SampledService:
    def __init__(self) -> None:
        self._samples: deque[RawSample] = deque(maxlen=SAMPLES_KEPT)
        self._marks: list[_Mark] = []
        self._level = 0
        self._time_at: defaultdict[float, float] = defaultdict(float)
        self._ended_at: defaultdict[float, float] = defaultdict(float)
        self.totals = ServiceTotals()

    def add_all(self, stays: Sequence[Stay], level: int, now_ms: float) -> None:
        """These are all that have ended since the last call, and `level` are left."""
        self._retrace(stays, level, now_ms)
        self._total(stays, 1)

    def add_some(self, stays: Sequence[Stay], weight: int) -> None:
        """Each stands for `weight` requests."""
        self._marks = []
        for stay in stays:
            for level in (stay.first_level, stay.last_level):
                self._time_at[level] += weight * stay.took_ms / level / 2
            if stay.work:
                self._ended_at[stay.last_level] += weight
                self._samples.append(_coarse_sample(stay))
        self._total(stays, weight)

    def _total(self, stays: Sequence[Stay], weight: int) -> None:
        old, served = self.totals, [stay for stay in stays if stay.work]
        self.totals = ServiceTotals(
            completed=old.completed + weight * len(served),
            work=old.work + weight * sum(stay.work for stay in served),
            served_ms=old.served_ms + weight * sum(stay.took_ms for stay in served),
            unserved_ms=old.unserved_ms + weight * sum(stay.took_ms for stay in stays if not stay.work),
            time_at=_fold(old.time_at, self._time_at),
            ended_at=_fold(old.ended_at, self._ended_at),
            sampled=old.sampled + len(served),
            samples=tuple(self._samples),
        )

    def _retrace(self, stays: Sequence[Stay], level: int, now_ms: float) -> None:
        """With every end logged, the level is known but for when it rose. So what has not ended counts too."""
        marks = self._marks
        del marks[:-REMEMBERED]
        if not marks:
            marks.append(_Mark(now_ms, 0.0, 0))
        beginnings = [(stay.ended_ms - stay.took_ms, stay.first_level - 1, 1) for stay in stays]
        steps = [step for step in beginnings if step[0] > marks[-1].at_ms]
        steps += [(stay.ended_ms, stay.last_level, -1) for stay in stays]
        for at_ms, before, change in [*sorted(steps), (now_ms, level, 0)]:
            last, (low, high) = marks[-1], sorted((self._level, before))
            elapsed_ms, count = max(0.0, at_ms - last.at_ms), min(MOST_STEPS, high - low + 1)
            for step in range(count):
                self._time_at[low + (high - low) * step / max(1, count - 1)] += elapsed_ms / count
            area_ms = last.area_ms + elapsed_ms * (low + high) / 2
            marks.append(_Mark(last.at_ms + elapsed_ms, area_ms, last.ended + (change < 0)))
            self._level = before + change
        for stay in stays:
            if stay.work:
                self._ended_at[stay.last_level] += 1
                self._samples.append(self._sample(stay))

    def _sample(self, stay: Stay) -> RawSample:
        if not stay.took_ms or stay.ended_ms - stay.took_ms < self._marks[0].at_ms:
            return _coarse_sample(stay)
        first, last = self._mark_at(stay.ended_ms - stay.took_ms), self._mark_at(stay.ended_ms)
        mean_level = max(1.0, (last.area_ms - first.area_ms) / stay.took_ms)
        return (
            stay.took_ms,
            stay.work,
            stay.first_level,
            mean_level,
            stay.first_level - max(1, last.ended - first.ended),
        )

    def _mark_at(self, at_ms: float) -> _Mark:
        index = bisect(self._marks, at_ms, key=lambda mark: mark.at_ms)
        before, after = self._marks[index - 1], self._marks[min(index, len(self._marks) - 1)]
        part = (at_ms - before.at_ms) / (after.at_ms - before.at_ms or 1.0)
        return _Mark(at_ms, before.area_ms + part * (after.area_ms - before.area_ms), before.ended)


def _coarse_sample(stay: Stay) -> RawSample:
    return stay.took_ms, stay.work, stay.first_level, (stay.first_level + stay.last_level) / 2, 0


def _fold(totals: Floats, unread: dict[float, float]) -> Floats:
    if unread:
        totals = totals + spread_over_levels(*np.array(list(unread.items())).T)
        unread.clear()
    return totals
