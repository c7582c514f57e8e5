"""What a data plane notes of the requests at its backends. The *level* is how many are there. Times are in ms."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats

LEVELS: Floats = np.array(
    [*range(8), *(eighths << doublings for doublings in range(12) for eighths in range(8, 16))], float
)
"""Every level up to 16, and eight for each doubling above."""
_PLACES = np.arange(float(len(LEVELS)))
SAMPLES_KEPT = 32


class Sample(NamedTuple):
    """A request that was served."""

    took_ms: float
    work: float
    level: int
    """As it began, itself included."""
    mean_level: float
    """While it ran."""
    overtook: int
    """At least so many requests began before it and ended after it."""


RawSample = tuple[float, float, int, float, int]
"""The fields of a `Sample`, which is too slow to make for every request."""


@dataclass(frozen=True, slots=True)
class ServiceTotals:
    """Totals since the start. Failures and tunnels are not service."""

    completed: int = 0
    work: float = 0.0
    served_ms: float = 0.0
    unserved_ms: float = 0.0
    """The time of the requests that left without being served."""
    time_at: Floats = field(default_factory=lambda: np.zeros(len(LEVELS)))
    """The time spent at each of LEVELS. It includes the requests that have not ended."""
    ended_at: Floats = field(default_factory=lambda: np.zeros(len(LEVELS)))
    """The requests served, by the level at their end."""
    sampled: int = 0
    samples: Sequence[RawSample] = ()
    """The last few of those `sampled`."""


def spread_over_levels(levels: Floats, amounts: Floats) -> Floats:
    """Totals for each of LEVELS. The amount at a level between two of them is divided."""
    places = np.interp(levels, LEVELS, _PLACES)
    below, size = places.astype(int), len(LEVELS) + 1
    above = (places - below) * amounts
    return (np.bincount(below, amounts - above, size) + np.bincount(below + 1, above, size))[:-1].astype(float)


def _fold(totals: Floats, unread: dict[int, float]) -> Floats:
    if unread:
        totals = totals + spread_over_levels(*np.array(list(unread.items())).T)
        unread.clear()
    return totals


InFlightRequest = tuple[float, int, float, int]


class ServiceLog:
    """For a data plane that sees each request begin and end."""

    def __init__(self, now_ms: float) -> None:
        self.level = self._ended = self._completed = 0
        self._at_ms = now_ms
        self._area_ms = self._work = self._served_ms = self._unserved_ms = 0.0
        self._unread: defaultdict[int, float] = defaultdict(float)
        self._unread_ends: defaultdict[int, float] = defaultdict(float)
        self._time_at = self._ended_at = ServiceTotals().time_at
        self._samples: deque[RawSample] = deque(maxlen=SAMPLES_KEPT)

    def begin(self, now_ms: float) -> InFlightRequest:
        """The result is to be passed to `end`, once."""
        self._advance(now_ms)
        self.level += 1
        return self._at_ms, self.level, self._area_ms, self._ended

    def end(self, local_request: InFlightRequest, now_ms: float, work: float) -> None:
        """`work` is 0 for a request that was not served."""
        self._advance(now_ms)
        began_ms, level, area_ms, ended = local_request
        took_ms = self._at_ms - began_ms
        if work:
            self._completed += 1
            self._unread_ends[self.level] += 1
            self._work += work
            self._served_ms += took_ms
            mean_level = (self._area_ms - area_ms) / took_ms if took_ms else level
            self._samples.append((took_ms, work, level, mean_level, level - 1 - (self._ended - ended)))
        else:
            self._unserved_ms += took_ms
        self.level -= 1
        self._ended += 1

    def _advance(self, now_ms: float) -> None:
        if (elapsed_ms := now_ms - self._at_ms) > 0:
            self._at_ms = now_ms
            self._unread[self.level] += elapsed_ms
            self._area_ms += elapsed_ms * self.level

    def read(self, now_ms: float) -> ServiceTotals:
        self._advance(now_ms)
        self._time_at, self._ended_at = _fold(self._time_at, self._unread), _fold(self._ended_at, self._unread_ends)
        totals = self._completed, self._work, self._served_ms, self._unserved_ms
        return ServiceTotals(*totals, self._time_at, self._ended_at, self._completed, tuple(self._samples))
