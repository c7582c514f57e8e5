"""Turns a data plane's counters into estimates of demand and of the service curve."""

import math
from collections import deque

import numpy as np

from coordinator.estimation.counters import Counters, Estimate
from coordinator.estimation.overload import Overload
from coordinator.estimation.running_mean import MEMORY_SAMPLES, RunningMean
from coordinator.estimation.service_log import LEVELS, Sample, ServiceTotals, spread_over_levels
from coordinator.estimation.shape import ShapeFit
from coordinator.model.arrays import Floats
from coordinator.model.curve import Curve

MIN_INTERVAL_MS = 20.0
"""A reading that follows the last one sooner is left to the next."""
PAUSE_MS = 1000.0
"""A longer gap between readings means that the site was paused. No shorter silence ends the demand."""
SILENT_MS = 30_000.0
MISSED_REQUESTS = 15.0
"""Demand is 0 after SILENT_MS without a request, and sooner once so many were due."""
MIN_REQUESTS = 3
"""Fewer say nothing about service time."""


class _Rate:
    """Work per ms."""

    def __init__(self) -> None:
        self.series = RunningMean()
        self.cost = 1.0
        """Of a request, lately."""
        self._silent_ms = self._patience_ms = 0.0

    def add(self, work: float, requests: int, elapsed_ms: float) -> None:
        series = self.series
        if work > 0:
            if not series.exposure and self._silent_ms:
                # One request after a silence is not ten a second.
                series.add(0.0, min(self._silent_ms, SILENT_MS))
            series.add(work, elapsed_ms)
            self._silent_ms = 0.0
            self.cost += (work / max(requests, 1) - self.cost) / MISSED_REQUESTS
            due_ms = MISSED_REQUESTS * work / max(requests, 1) / max(series.mean, 1e-300)
            self._patience_ms = min(SILENT_MS, max(PAUSE_MS, due_ms))
            return
        self._silent_ms += elapsed_ms
        if self._silent_ms < self._patience_ms:
            series.add(0.0, elapsed_ms)
        elif series.exposure:
            series.restart()


class _ServiceTime:
    """S is the time that the curve says the backends worked, over the work that they did.

    That holds for any order of service, and counts the requests that have not ended. Whatever the error in k, a
    saturated site's capacity comes out as its throughput.
    """

    def __init__(self) -> None:
        self.series = RunningMean()
        self._curve, self._speeds = Curve(1), Curve(1).speeds(LEVELS)
        self._turnovers: deque[Floats] = deque(maxlen=MEMORY_SAMPLES)
        self._time_at, self._work, self._requests = 0 * LEVELS, 0.0, 0
        self._measured = 0

    def add(self, time_at: Floats, work: float, requests: int, level: int, curve: Curve) -> None:
        if curve != self._curve:
            self._curve, self._speeds = curve, curve.speeds(LEVELS)
            if self.series.samples:
                so_far = np.sum(list(self._turnovers)[-self.series.samples :], axis=0)
                self.series.stretch(float(so_far @ self._speeds) / self.series.exposure)
        self._time_at += time_at
        self._work += work
        self._requests += requests
        # Requests that began together end together, so anything less than a whole turnover would mislead.
        whole = self._requests >= min(level, curve.concurrency) or self._measured < MIN_REQUESTS
        if self._work and whole and (worked_ms := float(self._time_at @ self._speeds)):
            self.series.add(self._work, worked_ms)
            self._turnovers.append(self._time_at)
            self._measured += self._requests
            self._time_at, self._work, self._requests = 0 * LEVELS, 0.0, 0

    @property
    def ms(self) -> float | None:
        return (
            1 / self.series.mean
            if self.series.mean and max(self._measured, self.series.amount) >= MIN_REQUESTS
            else None
        )


class Meter:
    """Call `update` about ten times a second. With `concurrency` None, it is learnt."""

    def __init__(self, concurrency: int | None) -> None:
        self._concurrency = concurrency
        self._demand, self._pinned = _Rate(), _Rate()
        self.shape, self._service, self._overload = ShapeFit(concurrency), _ServiceTime(), Overload()
        self._last: tuple[Counters, float] | None = None
        self._updated_at_ms = math.inf
        self._idle_ms = 0.0
        self._awake_at_ms = -math.inf
        self._overload_limit: int | None = None
        self.estimate = self._combine()

    def update(self, counters: Counters, now_ms: float, allowed_wait_ms: float) -> Estimate:
        at_ms = now_ms if counters.read_at_ms is None else counters.read_at_ms
        if self._last is None or at_ms < self._last[1]:
            self._last = (counters, at_ms)
        old, old_at_ms = self._last
        elapsed_ms = at_ms - old_at_ms
        if elapsed_ms < MIN_INTERVAL_MS:
            return self.estimate
        self._last = (counters, at_ms)
        arrivals, work = counters.arrivals - old.arrivals, counters.demand - old.demand
        work -= min(work, counters.rejected - old.rejected)
        self._demand.add(work, arrivals, elapsed_ms)
        self._pinned.add(counters.pinned - old.pinned, arrivals, elapsed_ms)
        gap_ms, self._updated_at_ms = now_ms - self._updated_at_ms, now_ms
        if gap_ms > PAUSE_MS:
            self._awake_at_ms = at_ms
        else:
            self._overload_limit = self._measure(old.service, counters, at_ms, elapsed_ms, allowed_wait_ms)
        self.estimate = self._combine()
        return self.estimate

    def _measure(
        self, old: ServiceTotals, new: Counters, at_ms: float, elapsed_ms: float, allowed_ms: float
    ) -> int | None:
        service, level, up = new.service, new.in_service, new.backends_up or 1.0
        completed, fresh = service.completed - old.completed, service.sampled - old.sampled
        # With some backends out, each level loads the others as a higher one would load them all.
        samples = [
            Sample(took_ms, work, round(began / up), mean / up, overtook)
            for took_ms, work, began, mean, overtook in (service.samples[-fresh:] if fresh else ())
            if at_ms - took_ms > self._awake_at_ms
        ]
        time_at, ended_at = service.time_at - old.time_at, service.ended_at - old.ended_at
        served_ms, failed_ms = service.served_ms - old.served_ms, service.unserved_ms - old.unserved_ms
        if failed_ms and (held_ms := float(time_at @ LEVELS)):
            time_at *= min(1.0, max(held_ms - failed_ms, served_ms) / held_ms)
        if up < 1:
            time_at, ended_at = spread_over_levels(LEVELS / up, time_at * up), spread_over_levels(LEVELS / up, ended_at)
        self.shape.add(samples, time_at, ended_at, served_ms)
        self._idle_ms = 0.0 if service.work > old.work or level else self._idle_ms + elapsed_ms
        if self._idle_ms > max(SILENT_MS, MISSED_REQUESTS * (self._service.ms or math.inf)):
            self._service = _ServiceTime()  # or a site that was once slow would never be tried again
        elif not self._idle_ms:
            # Under a written limit no request waits at the backends.
            curve = self.shape.curve._replace(concurrency=int(LEVELS[-1])) if self._concurrency else self.shape.curve
            self._service.add(time_at, service.work - old.work, completed, level, curve)
        return self._overload.update(samples, completed, level, new.queued, elapsed_ms, allowed_ms)

    def _combine(self) -> Estimate:
        demand, pinned, shape, service_ms = self._demand.series, self._pinned.series, self.shape, self._service.ms
        load = demand.mean + pinned.mean
        service_error = self._service.series.error * (service_ms or 0.0)
        return Estimate(
            curve=shape.curve,
            settled=shape.settled,
            demand=demand.mean,
            pinned=pinned.mean,
            burstiness=demand.dispersion / self._demand.cost,
            noise=math.hypot(math.hypot(demand.error, pinned.error) / load if load > 0 else 0.0, service_error),
            service_ms=service_ms,
            service_error=service_error,
            typical_ms=shape.typical_ms,
            limit=self._concurrency or self._overload_limit,
        )
