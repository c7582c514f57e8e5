"""An adaptive concurrency limit for a site without a written one. It exists only while overload lasts.

Overload needs direct evidence: even quick requests take longer than the allowed wait, and their time has grown with the
number at the backends while the throughput has not. The period before that growth is the *base*.

The limit starts at the number that the backends hold, and then tests itself by additive increase and decrease. A
response that was slower than in the base, and met more requests than there were then, lowers it. Any other raises it by
one, which doubles it in one turnover once the backends have recovered, as in TCP's slow start. It never falls below the
base's number, and it goes once nothing waits for it.
"""

from collections import deque
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from coordinator.estimation.service_log import Sample

PERIOD_SAMPLES = 24
"""The fewest requests from which a period's quickest quarter is taken."""
REMEMBERED_PERIODS = 1024
GROWTH = 4
"""The factor by which the number of requests at the backends must have grown."""
LASTING_WAITS = 2.0
"""That growth must have taken this many times the allowed wait. What ends sooner is a burst."""
QUICK_FACTOR = 1.25
"""A response is slow if it took more than this many times the base's mean."""
DECREASE = 0.8
"""What a slow response takes off the limit."""


class _Period(NamedTuple):
    at_ms: float
    in_service: int
    quick_ms: float
    """The first quartile of the requests' times."""
    mean_ms: float
    throughput: float


class Overload:
    def __init__(self) -> None:
        self._limit: float | None = None
        self._base = _Period(0.0, 0, 0.0, 0.0, 0.0)
        self._periods = deque([self._base], maxlen=REMEMBERED_PERIODS)
        self._samples: list[Sample] = []
        self._completed = 0
        self._at_ms = 0.0
        self._without_queue_ms = 0.0

    def update(
        self,
        samples: Sequence[Sample],
        completed: int,
        in_service: int,
        queued: int,
        elapsed_ms: float,
        allowed_ms: float,
    ) -> int | None:
        """Takes what has happened since the last reading. Returns the most requests to let through at once, if any."""
        self._samples += samples
        self._completed += completed
        self._at_ms += elapsed_ms
        self._without_queue_ms = 0.0 if queued else self._without_queue_ms + elapsed_ms
        if self._limit and self._without_queue_ms > allowed_ms:
            self._limit = None
        elif self._limit and queued:
            for sample in samples:
                is_crowded = sample.in_flight_at_start > self._base.in_service
                step = -DECREASE if is_crowded and sample.took_ms > QUICK_FACTOR * self._base.mean_ms else 1
                self._limit = max(1, self._base.in_service, self._limit + step)
        length_ms = self._at_ms - self._periods[-1].at_ms
        if length_ms >= allowed_ms / GROWTH and len(self._samples) >= PERIOD_SAMPLES:
            times_ms = sorted(sample.took_ms for sample in self._samples)
            quick_ms, throughput = times_ms[len(times_ms) // 4], self._completed / length_ms
            self._end_period(_Period(self._at_ms, in_service, quick_ms, fmean(times_ms), throughput), allowed_ms)
            self._samples, self._completed = [], 0
        return None if self._limit is None else round(self._limit)

    def _end_period(self, now: _Period, allowed_ms: float) -> None:
        if not self._limit and now.quick_ms > allowed_ms and now.in_service > self._periods[-1].in_service:
            then = next((each for each in reversed(self._periods) if each.in_service * GROWTH <= now.in_service), now)
            # A server that fills up with long requests does more as it holds more. A new kind of work is no growth.
            queues = now.throughput < 1.5 * then.throughput and 2 < now.quick_ms / (then.quick_ms or 1e-3) < 2 * GROWTH
            if queues and now.at_ms - then.at_ms > LASTING_WAITS * allowed_ms:
                self._limit, self._base = now.in_service, then
                self._without_queue_ms = 0.0
        self._periods.append(now)
