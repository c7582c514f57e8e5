"""Turns a data plane's counters into estimates of demand, service time and capacity."""

import math

from coordinator.capacity import MIN_REQUESTS, CapacityLearner
from coordinator.counters import Counters, Estimate
from coordinator.knee import Table
from coordinator.levels import Served, rounded_level
from coordinator.running_mean import RunningMean

MIN_INTERVAL_MS = 20.0
"""A reading that follows the last one sooner is left to the next."""
MIN_SERVICE_MS = 0.001
SILENT_MS = 30_000.0
"""Demand is 0 after this long without a request, and sooner if many were due."""
MISSED_REQUESTS = 15.0
MIN_SILENT_MS = 1000.0
LEVEL_SMOOTHING_MS = 500.0


class _Rate:
    """Work per ms."""

    def __init__(self) -> None:
        self.series = RunningMean(power=1)
        self._silent_ms = math.inf
        self._patience_ms = 0.0

    def add(self, work: float, requests: int, elapsed_ms: float) -> None:
        if work > 0:
            self.series.add(work, elapsed_ms)
            self._silent_ms = 0.0
            due_ms = MISSED_REQUESTS * work / max(requests, 1) / max(self.series.mean, 1e-300)
            self._patience_ms = min(SILENT_MS, max(MIN_SILENT_MS, due_ms))
        elif self._silent_ms < self._patience_ms:
            self.series.add(0.0, elapsed_ms)
            self._silent_ms += elapsed_ms
            if self._silent_ms >= self._patience_ms:
                self.series.restart()


class Meter:
    """Call `update` about ten times a second. With `concurrency` None, it is learnt."""

    def __init__(self, concurrency: int | None) -> None:
        self._concurrency = concurrency
        self._learner = CapacityLearner()
        self._demand, self._pinned = _Rate(), _Rate()
        self._service = RunningMean(power=2)
        self._last: tuple[Counters, float] | None = None
        self._usual_in_service = 0.0
        self._estimate = self._combine(0)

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
        work = counters.completed_work - old.completed_work
        if self._concurrency is None:
            served = self._served(old, counters, elapsed_ms)
            # With some backends out, the knee is theirs and not the site's.
            self._learner.update(_at_full_health(served, counters.health), counters.in_service, counters.queued, at_ms)
        elif work > 0:
            self._service.add(max(counters.service_ms - old.service_ms, work * MIN_SERVICE_MS), work)
        self._estimate = self._combine(counters.completed)
        return self._estimate

    def _served(self, old: Counters, new: Counters, elapsed_ms: float) -> Table:
        """The requests that ended between two readings, by level."""
        if new.by_level is None:
            return self._served_at_guessed_level(old, new, elapsed_ms)
        served = {}
        if new.completed != old.completed:
            before, nothing = old.by_level or {}, Served()
            for level, row in new.by_level.items():
                was = before.get(level, nothing)
                if row[0] > was[0] and row[1] > was[1]:
                    work = row[1] - was[1]
                    served[level] = (
                        row[0] - was[0],
                        work,
                        max(row[2] - was[2], work * MIN_SERVICE_MS),
                        row[3] - was[3],
                    )
        return served

    def _served_at_guessed_level(self, old: Counters, new: Counters, elapsed_ms: float) -> Table:
        requests, work = new.completed - old.completed, new.completed_work - old.completed_work
        weight = 1.0 if old.queued else 1 - math.exp(-elapsed_ms / LEVEL_SMOOTHING_MS)
        self._usual_in_service += weight * (old.in_service + (not old.queued) - self._usual_in_service)
        if requests <= 0 or work <= 0:
            return {}
        time_ms = max(new.service_ms - old.service_ms, work * MIN_SERVICE_MS)
        level = rounded_level(max(1, round(self._usual_in_service)))
        # Totals hide the spread between requests, so it is taken as that of exponential work.
        return {level: (requests, work, time_ms, 2 * time_ms**2 / requests)}

    def _combine(self, completed: int) -> Estimate:
        demand, pinned = self._demand.series, self._pinned.series
        load = demand.mean + pinned.mean
        noise = math.hypot(demand.error, pinned.error) / load if load > 0 else 0.0
        if self._concurrency is None:
            learnt = self._learner
            noise = math.hypot(noise, learnt.noise)
            return Estimate(
                demand.mean, pinned.mean, noise, learnt.service_ms, learnt.concurrency, learnt.admit, learnt.settled
            )
        service_ms = None
        if self._service.mean > 0 and max(completed, self._service.exposure) >= MIN_REQUESTS:
            service_ms = self._service.mean
            noise = math.hypot(noise, self._service.error / service_ms)
        return Estimate(demand.mean, pinned.mean, noise, service_ms, self._concurrency, self._concurrency)


def _at_full_health(served: Table, health: float) -> Table:
    """The same requests at the levels that would load all the backends as much."""
    if health >= 1 or not served:
        return served
    if health <= 0:
        return {}
    scaled: dict[int, list[float]] = {}
    for level, row in served.items():
        totals = scaled.setdefault(rounded_level(round(level / health)), [0.0] * len(row))
        totals[:] = [total + value for total, value in zip(totals, row, strict=True)]
    return scaled
