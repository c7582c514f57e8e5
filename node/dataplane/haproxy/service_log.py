"""Builds the estimator's `ServiceTotals` from the requests that HAProxy has logged.

To estimate a service's capacity, the estimator wants to know how long the backends spent with each number of requests
in flight, and how many requests ended at each. The built-in forwarder sees every
start and end as it happens. HAProxy logs a request only when it ends, with the number in flight at its start and end.

While every request is logged, those lines are enough to replay how the number in flight rose and fell (`add_all`).
When only a sample is logged, each request is assumed to have spent half its time at either number (`add_some`).

`steered.py` feeds it, and so does the latency simulator. Times are in ms, on a monotonic clock.
"""

from bisect import bisect
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from coordinator.estimation.service_log import SAMPLES_KEPT, LazyHistogram, RawSample, ServiceTotals

MAX_CHECKPOINTS = 4096
"""The starts and ends that are remembered. A request that began before all of them gives a coarser sample."""
MAX_RAMP_STEPS = 16
"""Between two known numbers in flight, the elapsed time is spread over at most this many."""


class EndedRequest(NamedTuple):
    """A request that has ended at a backend."""

    took_ms: float
    work: float
    """Its units of work, or 0 if it was not served."""
    ended_ms: float
    in_flight_at_start: int
    in_flight_at_end: int
    """Both numbers include the request itself."""
    refused: bool = False
    """The backend returned a 5xx or a 429 at once."""

    @property
    def began_ms(self) -> float:
        return self.ended_ms - self.took_ms


class _Checkpoint(NamedTuple):
    """Running totals at one moment of the replay."""

    at_ms: float
    area_ms: float
    """The integral of the number in flight over time."""
    ended: int


class SampledServiceLog:
    """Accumulates `totals` for one service's backends."""

    def __init__(self) -> None:
        self.totals = ServiceTotals()
        self._samples: deque[RawSample] = deque(maxlen=SAMPLES_KEPT)
        self._checkpoints: list[_Checkpoint] = []
        self._in_flight = 0
        self._time_at, self._ended_at, self._refused_at = LazyHistogram(), LazyHistogram(), LazyHistogram()

    def add_all(self, requests: Sequence[EndedRequest], in_flight: int, now_ms: float) -> None:
        """Adds every request that has ended since the last call. `in_flight` others are still at the backends."""
        self._replay(requests, in_flight, now_ms)
        self._samples += (self._replayed_sample(request) for request in requests if request.work)
        self._update_totals(requests, 1)

    def add_some(self, requests: Sequence[EndedRequest], weight: int) -> None:
        """Adds a sample of the requests that have ended, each of which stands for `weight` requests."""
        self._checkpoints = []
        for request in requests:
            for in_flight in (request.in_flight_at_start, request.in_flight_at_end):
                # All requests in flight share the same stretch of time, so each contributes its part of it.
                self._time_at.pending[in_flight] += weight * request.took_ms / in_flight / 2
            if request.work:
                self._samples.append(_coarse_sample(request))
        self._update_totals(requests, weight)

    def _update_totals(self, requests: Sequence[EndedRequest], weight: int) -> None:
        for request in requests:
            if request.work or request.refused:
                (self._ended_at if request.work else self._refused_at).pending[request.in_flight_at_end] += weight
        old = self.totals
        served = [request for request in requests if request.work]
        self.totals = ServiceTotals(
            completed=old.completed + weight * len(served),
            work=old.work + weight * sum(request.work for request in served),
            served_ms=old.served_ms + weight * sum(request.took_ms for request in served),
            unserved_ms=old.unserved_ms + weight * sum(request.took_ms for request in requests if not request.work),
            time_at=self._time_at.read(),
            ended_at=self._ended_at.read(),
            refused_at=self._refused_at.read(),
            sampled=old.sampled + len(served),
            samples=tuple(self._samples),
        )

    def _replay(self, requests: Sequence[EndedRequest], in_flight: int, now_ms: float) -> None:
        """Replays the starts and ends in order of time.

        The starts of requests that are still running have not been logged. They show as a jump in the number in
        flight between two events, which is spread evenly over the time between the two.
        """
        checkpoints = self._checkpoints
        del checkpoints[:-MAX_CHECKPOINTS]
        if not checkpoints:
            checkpoints.append(_Checkpoint(now_ms, 0.0, 0))
        # An event is its time, the number in flight just before it, and its change to that number.
        replayed_ms = checkpoints[-1].at_ms
        events = [(each.began_ms, each.in_flight_at_start - 1, 1) for each in requests if each.began_ms > replayed_ms]
        events += [(each.ended_ms, each.in_flight_at_end, -1) for each in requests]
        for at_ms, before, change in [*sorted(events), (now_ms, in_flight, 0)]:
            last = checkpoints[-1]
            low, high = sorted((self._in_flight, before))
            elapsed_ms = max(0.0, at_ms - last.at_ms)
            steps = min(MAX_RAMP_STEPS, high - low + 1)
            for step in range(steps):
                self._time_at.pending[low + (high - low) * step / max(1, steps - 1)] += elapsed_ms / steps
            area_ms = last.area_ms + elapsed_ms * (low + high) / 2
            checkpoints.append(_Checkpoint(last.at_ms + elapsed_ms, area_ms, last.ended + (change < 0)))
            self._in_flight = before + change

    def _replayed_sample(self, request: EndedRequest) -> RawSample:
        if not request.took_ms or request.began_ms < self._checkpoints[0].at_ms:
            return _coarse_sample(request)
        start, end = self._interpolate(request.began_ms), self._interpolate(request.ended_ms)
        mean_in_flight = max(1.0, (end.area_ms - start.area_ms) / request.took_ms)
        overtook = request.in_flight_at_start - max(1, end.ended - start.ended)
        return request.took_ms, request.work, request.in_flight_at_start, mean_in_flight, overtook

    def _interpolate(self, at_ms: float) -> _Checkpoint:
        index = bisect(self._checkpoints, at_ms, key=lambda checkpoint: checkpoint.at_ms)
        before, after = self._checkpoints[index - 1], self._checkpoints[min(index, len(self._checkpoints) - 1)]
        part = (at_ms - before.at_ms) / (after.at_ms - before.at_ms or 1.0)
        return _Checkpoint(at_ms, before.area_ms + part * (after.area_ms - before.area_ms), before.ended)


def _coarse_sample(request: EndedRequest) -> RawSample:
    mean_in_flight = (request.in_flight_at_start + request.in_flight_at_end) / 2
    return request.took_ms, request.work, request.in_flight_at_start, mean_in_flight, 0
