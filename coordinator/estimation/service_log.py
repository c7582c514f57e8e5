"""Records the requests at a site's backends, in the form that the estimator needs. Times are in ms.

The estimator wants to know how the backends' speed depends on the number of requests in flight. So most totals are
histograms over that number, whose buckets are `BUCKETS`. The last few requests are also kept singly, as samples.
"""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats

BUCKETS: Floats = np.array(
    [*range(8), *(eighths << doublings for doublings in range(12) for eighths in range(8, 16))], float
)
"""Numbers of requests in flight: each one up to 16, and eight for each doubling above."""
_INDICES = np.arange(float(len(BUCKETS)))
SAMPLES_KEPT = 32


class Sample(NamedTuple):
    """A request that was served."""

    took_ms: float
    work: float
    in_flight_at_start: int
    mean_in_flight: float
    """Both numbers include the request itself."""
    overtook: int
    """At least this many requests began before it and ended after it."""


RawSample = tuple[float, float, int, float, int]
"""The fields of a `Sample`, which is too slow to make for every request."""
InFlightRequest = tuple[float, int, float, int]
"""As a request began: the time, the number in flight, that number's integral over time, and the requests ended."""


@dataclass(frozen=True, slots=True)
class ServiceTotals:
    """Totals since the start. A request is *served* if the backend did its work, whatever the status."""

    completed: int = 0
    work: float = 0.0
    served_ms: float = 0.0
    unserved_ms: float = 0.0
    """The time of the requests that ended without being served."""
    time_at: Floats = field(default_factory=lambda: 0 * BUCKETS)
    """The time spent with each number in flight. Through this, requests count before they have ended."""
    ended_at: Floats = field(default_factory=lambda: 0 * BUCKETS)
    """The requests served, by the number in flight as they ended."""
    refused_at: Floats = field(default_factory=lambda: 0 * BUCKETS)
    """Likewise, those that got a 5xx or a 429 at once."""
    sampled: int = 0
    samples: Sequence[RawSample] = ()
    """The last few of the `sampled` requests."""


def histogram(in_flight: Floats, amounts: Floats) -> Floats:
    """Sums the amounts over `BUCKETS`. The amount for a number between two buckets is divided between them."""
    places = np.interp(in_flight, BUCKETS, _INDICES)
    below, size = places.astype(int), len(BUCKETS) + 1
    above = (places - below) * amounts
    return (np.bincount(below, amounts - above, size) + np.bincount(below + 1, above, size))[:-1].astype(float)


class LazyHistogram:
    """Callers add to `pending`, by the number in flight, which is far quicker than changing an array."""

    def __init__(self) -> None:
        self.pending: defaultdict[float, float] = defaultdict(float)
        self._totals = 0 * BUCKETS

    def read(self) -> Floats:
        if self.pending:
            self._totals = self._totals + histogram(*np.array(list(self.pending.items()), float).T)
            self.pending.clear()
        return self._totals


class ServiceLog:
    """For a data plane that sees each request begin and end."""

    def __init__(self, now_ms: float) -> None:
        self.in_flight = self._ended = self._completed = 0
        self._at_ms = now_ms
        self._area_ms = self._work = self._served_ms = self._unserved_ms = 0.0
        self._time_at, self._ended_at, self._refused_at = LazyHistogram(), LazyHistogram(), LazyHistogram()
        self._samples: deque[RawSample] = deque(maxlen=SAMPLES_KEPT)
        self._newest: InFlightRequest | None = None

    def begin(self, now_ms: float) -> InFlightRequest:
        """The result is to be passed to `end`, once."""
        self._advance(now_ms)
        self.in_flight += 1
        self._newest = request = self._at_ms, self.in_flight, self._area_ms, self._ended
        return request

    def count_refusal(self) -> None:
        """To be called before the `end` of a request that the backend has refused."""
        self._refused_at.pending[self.in_flight] += 1

    def end(self, request: InFlightRequest, now_ms: float, work: float) -> None:
        """`work` is 0 for a request that was not served."""
        self._advance(now_ms)
        began_ms, at_start, area_ms, ended = request
        took_ms = self._at_ms - began_ms
        if work:
            self._completed += 1
            self._ended_at.pending[self.in_flight] += 1
            self._work += work
            self._served_ms += took_ms
            mean_in_flight = (self._area_ms - area_ms) / took_ms if took_ms else at_start
            self._samples.append((took_ms, work, at_start, mean_in_flight, at_start - 1 - (self._ended - ended)))
        else:
            self._unserved_ms += took_ms
        self.in_flight -= 1
        # A request that failed before the next one began was ahead of nobody, and must not hide any overtaking.
        self._ended += bool(work or request is not self._newest)

    def _advance(self, now_ms: float) -> None:
        if (elapsed_ms := now_ms - self._at_ms) > 0:
            self._at_ms = now_ms
            self._time_at.pending[self.in_flight] += elapsed_ms
            self._area_ms += elapsed_ms * self.in_flight

    def read(self, now_ms: float) -> ServiceTotals:
        self._advance(now_ms)
        sums = self._completed, self._work, self._served_ms, self._unserved_ms
        histograms = self._time_at.read(), self._ended_at.read(), self._refused_at.read()
        return ServiceTotals(*sums, *histograms, self._completed, tuple(self._samples))
