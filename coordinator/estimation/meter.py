"""Turns a data plane's counters into an `Estimate`: a site's demand, its service time, and its size.

The daemon passes in a reading about ten times a second, and the `Meter` hands what has changed to one estimator for
each figure: `_Rate` for demand, `_ServiceTime`, `SizeFit` and `RefusalCeiling` for the size, and `Overload`.
"""

import math
from collections import deque

import numpy as np

from coordinator.estimation.counters import Counters, Estimate
from coordinator.estimation.overload import Overload
from coordinator.estimation.refusals import RefusalCeiling
from coordinator.estimation.running_mean import MEMORY_SAMPLES, RunningMean
from coordinator.estimation.service_log import BUCKETS, Sample, ServiceTotals, histogram
from coordinator.estimation.size import SizeFit
from coordinator.model.arrays import Floats
from coordinator.model.curve import Curve

MIN_INTERVAL_MS = 20.0
"""A reading that follows the last one sooner is left to the next."""
PAUSE_MS = 1000.0
"""A longer gap between readings means that the daemon was suspended. No shorter silence ends the demand."""
MAX_LAG_SHARE = 0.1
"""Requests are not timed while the event loop lags by more than this share of the service time."""
SILENT_MS = 30_000.0
MISSED_REQUESTS = 15.0
"""Demand is 0 after SILENT_MS without a request, or sooner once this many were due."""
MIN_REQUESTS = 3
"""The fewest served requests that give a service time."""


class _Rate:
    """Work per ms."""

    def __init__(self) -> None:
        self.series = RunningMean()
        self.cost = 1.0
        """The mean work of recent requests."""
        self._silent_ms = self._patience_ms = 0.0

    def add(self, work: float, requests: int, elapsed_ms: float) -> None:
        series = self.series
        if work > 0:
            if not series.exposure and self._silent_ms:
                # The silence before counts too, or one request in a reading would look like ten a second.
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
    """The time that the backends' workers were busy, over the work that they did: the utilisation law.

    That holds for any order of service, and counts the requests that have not ended. The busy time depends on the
    estimated size, but whatever the error in that, a saturated site's capacity comes out as its throughput.
    """

    def __init__(self) -> None:
        self.series = RunningMean()
        self._curve, self._busy = Curve(1), Curve(1).speeds(BUCKETS)
        self._turnovers: deque[Floats] = deque(maxlen=MEMORY_SAMPLES)
        """The `time_at` behind each sample of the series, to be weighed again when the size changes."""
        self._time_at, self._work, self._requests = 0 * BUCKETS, 0.0, 0
        self._running_before = 0

    def add(self, time_at: Floats, work: float, requests: int, running: int, curve: Curve) -> None:
        """Takes what has happened since the last reading. `running` requests may be running now."""
        if curve != self._curve:
            self._curve, self._busy = curve, curve.speeds(BUCKETS)
            if self.series.samples:
                so_far = np.sum(list(self._turnovers)[-self.series.samples :], axis=0)
                self.series.stretch(float(so_far @ self._busy) / self.series.exposure)
        self._time_at += time_at
        self._work += work
        self._requests += requests
        # Work that is partly done at either end of a sample blurs it, so it covers at least as many requests as those.
        enough = max(self._running_before + running, 0 if self._turnovers else MIN_REQUESTS)
        if self._work and self._requests >= enough and (busy_ms := float(self._time_at @ self._busy)):
            self.series.add(self._work, busy_ms)
            self._turnovers.append(self._time_at)
            self._running_before = running
            self._time_at, self._work, self._requests = 0 * BUCKETS, 0.0, 0

    @property
    def ms(self) -> float | None:
        return 1 / self.series.mean if self.series.mean else None

    @property
    def early_ms(self) -> float:
        """The service time if one more request were to end now, for use before the first sample."""
        return float(self._time_at @ self._busy) / (self._work + 1)


class Meter:
    """The estimators of one service at one site. `concurrency` is the written size, or None to learn it."""

    def __init__(self, concurrency: int | None) -> None:
        self._concurrency = concurrency
        self._demand, self._pinned, self._service = _Rate(), _Rate(), _ServiceTime()
        self.size, self._refusals, self._overload = SizeFit(concurrency), RefusalCeiling(), Overload()
        self._last: tuple[Counters, float] | None = None
        self._updated_at_ms = math.inf
        self._idle_ms = 0.0
        self._disturbed_at_ms = -math.inf
        """The times of requests that were in flight then say more about the daemon than about the backends."""
        self._overload_limit: int | None = None
        self.estimate = self._combine()

    def update(self, counters: Counters, now_ms: float, allowed_wait_ms: float, lag_ms: float = 0.0) -> Estimate:
        """`allowed_wait_ms` is `timeouts.queue_s`, and `lag_ms` is that of the event loop which timed the requests."""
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

        was_paused, self._updated_at_ms = now_ms - self._updated_at_ms > PAUSE_MS, now_ms
        samples = _new_samples(old.service, counters)
        # A first service time is taken even under lag, since a site without one would never spill.
        if was_paused or lag_ms > MAX_LAG_SHARE * (self._service.ms or math.inf):
            self._disturbed_at_ms = at_ms
        else:
            undisturbed = [sample for sample in samples if at_ms - sample.took_ms > self._disturbed_at_ms]
            self._learn(old.service, counters, undisturbed, elapsed_ms)
        if not was_paused:  # overload shows in seconds, which mere lag does not blur
            load = counters.service.completed - old.service.completed, counters.in_service, counters.queued
            self._overload_limit = self._overload.update(samples, *load, elapsed_ms, allowed_wait_ms)
        self.estimate = self._combine()
        return self.estimate

    def _learn(self, old: ServiceTotals, counters: Counters, samples: list[Sample], elapsed_ms: float) -> None:
        new, in_flight, up = counters.service, counters.in_service, counters.backends_up or 1.0
        time_at, ended_at = new.time_at - old.time_at, new.ended_at - old.ended_at
        served_ms, unserved_ms = new.served_ms - old.served_ms, new.unserved_ms - old.unserved_ms
        self._refusals.add(ended_at, new.refused_at - old.refused_at)
        if unserved_ms and (held_ms := float(time_at @ BUCKETS)):
            time_at *= min(1.0, max(held_ms - unserved_ms, served_ms) / held_ms)
        if up < 1:
            time_at, ended_at = histogram(BUCKETS / up, time_at * up), histogram(BUCKETS / up, ended_at)
        self.size.add(samples, time_at, ended_at, served_ms)
        self._idle_ms = 0.0 if new.work > old.work or in_flight else self._idle_ms + elapsed_ms
        if self._idle_ms > max(SILENT_MS, MISSED_REQUESTS * (self._service.ms or math.inf)):
            self._service = _ServiceTime()  # or a site that was once slow would never be tried again
        elif not self._idle_ms:
            # Under a written limit, or a ceiling, no request waits at the backends.
            curve = Curve(int(BUCKETS[-1]) if self._concurrency or self._refusals.ceiling else self.size.concurrency)
            has_queue = self.size.settled and not self.size.is_shared
            running = min(in_flight, curve.concurrency) if has_queue else in_flight
            self._service.add(time_at, new.work - old.work, new.completed - old.completed, running, curve)

    def _combine(self) -> Estimate:
        demand, pinned, service_ms = self._demand.series, self._pinned.series, self._service.ms
        load, ceiling = demand.mean + pinned.mean, self._refusals.ceiling
        service_error = self._service.series.error * (service_ms or 0.0)
        return Estimate(
            curve=Curve(ceiling or self.size.concurrency),
            settled=self.size.settled or bool(ceiling),
            size_nats=self.size.nats,
            refuses=bool(ceiling),
            demand=demand.mean,
            pinned=pinned.mean,
            burstiness=demand.dispersion / self._demand.cost,
            noise=math.hypot(math.hypot(demand.error, pinned.error) / load if load > 0 else 0.0, service_error),
            service_ms=service_ms,
            early_service_ms=0.0 if service_ms else self._service.early_ms,
            service_error=service_error,
            typical_ms=self.size.typical_ms,
            limit=self._concurrency or self._overload_limit,
        )


def _new_samples(old: ServiceTotals, counters: Counters) -> list[Sample]:
    """With some backends down, the numbers in flight are scaled to those that would load all backends as much."""
    fresh, up = counters.service.sampled - old.sampled, counters.backends_up or 1.0
    return [
        Sample(took_ms, work, round(at_start / up), mean / up, overtook)
        for took_ms, work, at_start, mean, overtook in (counters.service.samples[-fresh:] if fresh else ())
    ]
