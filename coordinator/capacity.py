"""Learns how many requests the backends work on at once, and decides how many to let through to them.

Ordinary traffic visits many levels of concurrency, so the knee shows without any experiment. Under lasting
saturation every request begins at the admission limit; only then is the limit lowered for a moment, to see one more.
"""

import math

from coordinator import knee
from coordinator.knee import MAX_CONCURRENCY, Table

COLD_CONCURRENCY = 4
COLD_ADMIT = 32
MIN_REQUESTS = 5
"""Fewer say nothing about service time."""
KNEE_NATS = 4.0
"""The evidence that settles the estimate. It is unsettled again below half of that."""
MEMORY_REQUESTS = 4000.0
"""And 100 more for each unit of concurrency."""
BACKLOG_MS = 10.0
"""Work that may wait at a fast backend, where the daemon's own delays would otherwise leave workers idle."""
STALL_MS = 1000.0
"""If requests queue and none has ended for this long, nothing speaks against letting more through."""

CHANGE_FACTOR = 1.5
CHANGE_NATS = 9.0
DIP_SHARE = 0.75
DIP_REQUESTS = 100.0
"""At dispersion 1, the requests below the knee that give the service time within 10%."""
DIP_MEMORY = 10.0
"""While no request begins below the knee, those that did are forgotten this many times more slowly."""
_MIN_REQUESTS_KEPT = 0.01


def _merge(into: dict[int, list[float]], table: Table) -> None:
    for level, row in table.items():
        old = into.get(level)
        into[level] = list(row) if old is None else [old[0] + row[0], old[1] + row[1], old[2] + row[2], old[3] + row[3]]


class _Watch:
    """A CUSUM test for service that has become `factor` times as long, with the requests since it began to rise."""

    def __init__(self, factor: float) -> None:
        self.factor = factor
        self.nats = 0.0
        self.since: dict[int, list[float]] = {}

    def add(self, served: Table, service_ms: float, concurrency: int, spread: float) -> None:
        gain, log_factor, nats = 1 - 1 / self.factor, math.log(self.factor), 0.0
        for level, row in served.items():
            expected_ms = row[1] * service_ms * max(1.0, level / concurrency)
            nats += row[0] * (gain * row[2] / expected_ms - log_factor)
        # One huge request or one pause is not a change.
        self.nats = max(0.0, self.nats + min(nats / spread, CHANGE_NATS / 3.5))
        if self.nats > 0:
            _merge(self.since, served)
        elif self.since:
            self.since = {}


class CapacityLearner:
    def __init__(self) -> None:
        self.concurrency = COLD_CONCURRENCY
        self.admit = COLD_ADMIT
        self.settled = False
        self.service_ms: float | None = None
        self.noise = 0.0
        """The relative standard error of `service_ms`."""
        self._table: dict[int, list[float]] = {}
        self._requests = 0.0
        self._unfitted = 0.0
        self._spread = 1.0
        self._before_change: int | None = None
        self._slower, self._faster = _Watch(CHANGE_FACTOR), _Watch(1 / CHANGE_FACTOR)
        # The slowest and the fastest (S, k) that the table allows. A change is what falls outside both.
        self._bounds: tuple[tuple[float, int], tuple[float, int]] | None = None
        self._open_admit = COLD_ADMIT
        self._progress_at_ms: float | None = None
        self._crowded = 0.0
        self._dipping = False

    def update(self, served: Table, in_service: int, queued: int, now_ms: float) -> None:
        """Take the requests that ended since the last call."""
        if served or not queued or self._progress_at_ms is None:
            self._progress_at_ms = now_ms
        if served:
            self._record(served)
        if self.settled:
            self._open_admit = COLD_ADMIT
            self.admit = self._settled_admit(in_service + queued)
            return
        stalled = now_ms - self._progress_at_ms >= STALL_MS
        if stalled or (queued and served and max(served) > DIP_SHARE * self._open_admit):
            self._open_admit *= 2
            self._progress_at_ms = now_ms
        self._open_admit = self.admit = min(MAX_CONCURRENCY, max(self._open_admit, self._roomy_admit()))

    def _record(self, served: Table) -> None:
        requests = sum(row[0] for row in served.values())
        self._crowded = self._crowded + requests if min(served) > self._dip_level() else 0.0
        _merge(self._table, served)
        self._requests += requests
        self._unfitted += requests
        if self._bounds:
            for watch, bound in zip((self._slower, self._faster), self._bounds, strict=True):
                watch.add(served, *bound, self._spread)
                if watch.nats > CHANGE_NATS:
                    self._start_again(watch.since)
                    break
        # A few more requests among many cannot move the fit.
        if self._requests >= MIN_REQUESTS and (self._dipping or self._unfitted >= self._requests / 32):
            self._forget()
            self._fit()

    def _start_again(self, table: dict[int, list[float]]) -> None:
        self._before_change = self.concurrency if self.settled else self._before_change
        self._table = table
        self._requests = self._unfitted = sum(row[0] for row in table.values())
        self._slower, self._faster = _Watch(CHANGE_FACTOR), _Watch(1 / CHANGE_FACTOR)
        self._bounds = None

    def _forget(self) -> None:
        keep = (MEMORY_REQUESTS + 100 * self.concurrency) / self._requests
        if keep >= 1:
            return
        rare = self._dip_level() if self._crowded or self._dipping else 0
        for level, row in list(self._table.items()):
            factor = keep ** (1 / DIP_MEMORY) if level <= rare else keep
            row[:] = [value * factor for value in row]
            if row[0] < _MIN_REQUESTS_KEPT:
                del self._table[level]
        self._requests = sum(row[0] for row in self._table.values())

    def _fit(self) -> None:
        table = self._table
        self._unfitted = 0.0
        self._spread = knee.dispersion(table, self.concurrency)
        usual_level = sum(level * row[0] for level, row in table.items()) / self._requests
        # Until a knee shows, a backend is believed to cope with what it is given.
        expected = self._before_change or (COLD_CONCURRENCY if self.settled else max(COLD_CONCURRENCY, usual_level))
        found = knee.find_knee(table, self._spread, expected)
        self.settled = found.evidence > (KNEE_NATS / 2 if self.settled else KNEE_NATS)
        low, median, high = found.quartiles
        if not low <= self.concurrency <= high or not self.settled:
            self.concurrency = median
        self.service_ms = knee.service_ms(table, self.concurrency)
        self.noise = math.sqrt(self._spread / self._requests)
        margin = math.exp(2 * self.noise)
        self._bounds = (
            (max(self.service_ms, knee.service_ms(table, found.least)) * margin, found.least),
            (min(self.service_ms, knee.service_ms(table, found.most)) / margin, found.most),
        )

    def _dip_level(self) -> int:
        return max(1, int(DIP_SHARE * self.concurrency))

    def _roomy_admit(self) -> int:
        """Enough to keep every worker busy, and to notice if their number doubles."""
        backlog = int(self.concurrency * BACKLOG_MS / self.service_ms) if self.service_ms else 0
        return min(MAX_CONCURRENCY, 2 * self.concurrency + 2 + backlog)

    def _settled_admit(self, present: int) -> int:
        level = self._dip_level()
        if not self._dipping and self._crowded < 4 * self.concurrency + MIN_REQUESTS:
            return self._roomy_admit()
        seen = sum(row[0] for at, row in self._table.items() if at <= level)
        wanted = DIP_REQUESTS * self._spread + self.concurrency
        self._dipping = present > level and seen < (wanted if self._dipping else wanted / 2)
        return level if self._dipping else self._roomy_admit()
