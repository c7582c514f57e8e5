"""Turns a data plane's counters into estimates of demand, service time and capacity."""

import math

from coordinator.estimation.capacity import MIN_REQUESTS, CapacityLearner
from coordinator.estimation.counters import Counters, Estimate
from coordinator.estimation.running_mean import RunningMean
from coordinator.estimation.sampling import MIN_SERVICE_MS

MIN_INTERVAL_MS = 20.0
"""A reading that follows the last one sooner is left to the next."""
SILENT_MS = 30_000.0
"""Demand is 0 after this long without a request, and sooner if many were due."""
MISSED_REQUESTS = 15.0
MIN_SILENT_MS = 1000.0
PAUSE_MS = 1000.0
PAUSE_INTERVALS = 4
"""A gap between readings that is longer than both means that the site was paused."""
WAKING_MS = 500.0
STALE_MS = 30_000.0
STALE_SERVICE_TIMES = 30.0
"""A service time is dropped after both have passed idle. A site that was once slow would else never be tried again."""


class _Rate:
    """Work per ms."""

    def __init__(self) -> None:
        self.series = RunningMean(power=1)
        self._silent_ms = self._patience_ms = 0.0

    def add(self, work: float, requests: int, elapsed_ms: float) -> None:
        series = self.series
        if work > 0:
            if not series.exposure and self._silent_ms:
                # One request after a silence is not ten a second.
                series.add(0.0, min(self._silent_ms, SILENT_MS))
            series.add(work, elapsed_ms)
            self._silent_ms = 0.0
            due_ms = MISSED_REQUESTS * work / max(requests, 1) / max(series.mean, 1e-300)
            self._patience_ms = min(SILENT_MS, max(MIN_SILENT_MS, due_ms))
            return
        self._silent_ms += elapsed_ms
        if self._silent_ms < self._patience_ms:
            series.add(0.0, elapsed_ms)
        elif series.exposure:
            series.restart()


class Meter:
    """Call `update` about ten times a second. With `concurrency` None, it is learnt."""

    def __init__(self, concurrency: int | None) -> None:
        self._concurrency = concurrency
        self._learner = CapacityLearner()
        self._started_again = False
        self._demand, self._pinned = _Rate(), _Rate()
        self._service = RunningMean(power=2)
        self._last: tuple[Counters, float] | None = None
        self._idle_ms = 0.0
        self._measured = 0
        self._interval_ms, self._awake_at_ms = math.inf, -math.inf
        self._estimate = self._combine()

    def update(self, counters: Counters, now_ms: float) -> Estimate:
        at_ms = now_ms if counters.read_at_ms is None else counters.read_at_ms
        if self._last is None or at_ms < self._last[1]:
            self._last = (counters, at_ms)
        old, old_at_ms = self._last
        elapsed_ms = at_ms - old_at_ms
        if elapsed_ms < MIN_INTERVAL_MS:
            return self._estimate
        self._last = (counters, at_ms)
        arrivals = counters.arrivals - old.arrivals
        self._demand.add(counters.demand - old.demand, arrivals, elapsed_ms)
        self._pinned.add(counters.pinned - old.pinned, arrivals, elapsed_ms)
        if elapsed_ms > max(PAUSE_MS, PAUSE_INTERVALS * self._interval_ms):
            self._awake_at_ms = at_ms + WAKING_MS
        self._interval_ms = elapsed_ms
        # Requests that were in flight during a pause would count it as their service.
        if at_ms > self._awake_at_ms:
            self._measure_service(old, counters, elapsed_ms)
        self._estimate = self._combine()
        return self._estimate

    def _measure_service(self, old: Counters, counters: Counters, elapsed_ms: float) -> None:
        work = counters.completed_work - old.completed_work
        self._measured += counters.completed - old.completed
        self._idle_ms = 0.0 if work > 0 or counters.in_service else self._idle_ms + elapsed_ms
        if self._idle_ms > max(STALE_MS, STALE_SERVICE_TIMES * (self._estimate.service_ms or math.inf)):
            self._learner.doubt()
            self._service.restart()
            self._measured = 0
        elif self._idle_ms and not self._started_again and self._learner.may_be_misled():
            # A site that looks slow gets none of the requests that would show otherwise.
            self._learner, self._started_again = CapacityLearner(), True
        if self._concurrency is None:
            self._learner.update(old, counters, elapsed_ms)
        elif work > 0:
            self._service.add(max(counters.service_ms - old.service_ms, work * MIN_SERVICE_MS), work)

    def _combine(self) -> Estimate:
        demand, pinned = self._demand.series, self._pinned.series
        load = demand.mean + pinned.mean
        noise = math.hypot(demand.error, pinned.error) / load if load > 0 else 0.0
        if self._concurrency is None:
            learnt = self._learner
            return Estimate(
                demand.mean,
                pinned.mean,
                math.hypot(noise, learnt.noise),
                learnt.service_ms,
                learnt.concurrency,
                learnt.admit,
                learnt.settled,
                learnt.dispersion,
            )
        service, service_ms, limit = self._service, None, self._concurrency
        if service.mean > 0 and max(self._measured, service.exposure) >= MIN_REQUESTS:
            service_ms = service.mean
            noise = math.hypot(noise, service.error / service_ms)
        return Estimate(demand.mean, pinned.mean, noise, service_ms, limit, limit, dispersion=service.dispersion)
