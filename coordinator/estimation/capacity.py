"""Learns how many requests the backends work on at once, and decides how many to let through to them.

Ordinary traffic visits many levels of concurrency, so the knee shows without any experiment. Under lasting
saturation every request begins at the admission limit; only then is the limit lowered for a moment, to see one more.
"""

import math

from coordinator.estimation import knee
from coordinator.estimation.counters import Counters
from coordinator.estimation.dips import BELOW_KNEE, Dips
from coordinator.estimation.knee import MAX_CONCURRENCY, Table, add_row
from coordinator.estimation.sampling import Sampler

COLD_CONCURRENCY = 4
COLD_ADMIT = 32
HEADROOM = 1.25
MIN_REQUESTS = 5
"""Fewer say nothing about service time."""
KNEE_NATS = 4.0
"""The evidence that settles the estimate. It is unsettled again below half of that."""
MEMORY_REQUESTS = 4000.0
"""And 100 more for each unit of concurrency."""
BACKLOG_MS = 10.0
"""Work that may wait at a fast backend, where the daemon's own delays would otherwise leave workers idle."""
STALL_MS = 1000.0
"""If requests queue for this long and no knee shows, more are let through. Twice as long once some have ended."""
FIRST_TURNOVERS = 10
"""An estimate is a first impression until each assumed worker has served this many requests."""
MIN_DISPERSION = 0.15
"""The model is only so exact, however regular the work."""

CHANGE_FACTOR = 1.5
CHANGE_NATS = 9.0
LARGE_SAMPLE = 100
DIP_MEMORY = 10.0
"""While no request begins below the knee, those that did are forgotten this many times more slowly."""
_MIN_REQUESTS_KEPT = 0.01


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
        samples_needed = 1.9 if sum(row[0] for row in served.values()) >= LARGE_SAMPLE else 3.5
        self.nats = max(0.0, self.nats + min(nats / spread, CHANGE_NATS / samples_needed))
        if self.nats > 0:
            for level, row in served.items():
                add_row(self.since, level, row)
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
        self._sampler = Sampler()
        self._spread = 1.0
        self._before_change: int | None = None
        self._slower, self._faster = _Watch(CHANGE_FACTOR), _Watch(1 / CHANGE_FACTOR)
        # The slowest and the fastest (S, k) that the table allows. A change is what falls outside both.
        self._bounds: tuple[tuple[float, int], tuple[float, int]] | None = None
        self._held_back_ms = 0.0
        self._ended_since_raise = 0
        self._complete = False
        self._dips = Dips()

    @property
    def dispersion(self) -> float:
        return self._sampler.dispersion

    def update(self, old: Counters, new: Counters, elapsed_ms: float) -> None:
        served = self._sampler.sample(old, new, elapsed_ms, self.service_ms or 0.0, self.concurrency)
        self._ended_since_raise += new.completed - old.completed
        turned_over = self._ended_since_raise >= new.in_service
        # Until the samples have caught up with a higher level, they may look like a change or a knee.
        self._complete = turned_over and self._sampler.up_to_date
        if served:
            self._record(served)
        self._held_back_ms = self._held_back_ms + elapsed_ms if new.queued else 0.0
        if self.settled:
            self._consider_dip(served, new.completed - old.completed, new, elapsed_ms)
            self.admit = self._dips.level if self._dips.active else self._roomy_admit()
            return
        self._dips.active = False
        admit = max(self.admit, COLD_ADMIT, min(2 * self.admit, self._roomy_admit()) if self._complete else 0)
        if not turned_over and self._held_back_ms >= (STALL_MS if self.service_ms is None else 2 * STALL_MS):
            admit = max(admit, min(MAX_CONCURRENCY, 2 * self.admit))
        if admit > self.admit:
            self.admit, self._held_back_ms, self._ended_since_raise = admit, 0.0, 0

    def doubt(self) -> None:
        """Drop what is known of service time. The concurrency stays as the best guess."""
        self._start_again({})
        self.service_ms, self.noise = None, 0.0

    def may_be_misled(self) -> bool:
        """Whether the service time is a first impression, and may be mostly the wait at flooded backends."""
        if self.service_ms is None or not 0 < self._requests < FIRST_TURNOVERS * self.concurrency:
            return False
        return CHANGE_FACTOR * knee.service_ms(self._table, COLD_CONCURRENCY) < self.service_ms

    def _consider_dip(self, served: Table, completed: int, now: Counters, elapsed_ms: float) -> None:
        if self.service_ms is None:
            self._dips.active = False
            return
        capacity = self.concurrency / self.service_ms
        self._dips.count(served, completed, capacity, elapsed_ms, now.queued)
        if self._dips.active or not self._suspicious():
            self._dips.decide(self._table, self.concurrency, capacity, self._spread, now.in_service + now.queued)

    def _record(self, served: Table) -> None:
        requests = sum(row[0] for row in served.values())
        for level, row in served.items():
            add_row(self._table, level, row)
        self._requests += requests
        self._unfitted += requests
        if self._bounds and (self.settled or self._complete):
            for watch, bound in zip((self._slower, self._faster), self._bounds, strict=True):
                watch.add(served, *bound, self._spread)
                if watch.nats > CHANGE_NATS:
                    self._start_again(watch.since)
                    break
        if self._suspicious():
            return
        # A few more requests among many cannot move the fit.
        if self._requests >= MIN_REQUESTS and (self._dips.active or self._unfitted >= self._requests / 32):
            self._forget()
            self._fit()

    def _suspicious(self) -> bool:
        """A change may be under way. A new fit, or a dip, would blur it before it is proven."""
        return max(self._slower.nats, self._faster.nats) > CHANGE_NATS / 4

    def _start_again(self, table: dict[int, list[float]]) -> None:
        self._before_change = self.concurrency if self.settled else self._before_change
        self._table = table
        self._requests = self._unfitted = sum(row[0] for row in table.values())
        self._slower, self._faster = _Watch(CHANGE_FACTOR), _Watch(1 / CHANGE_FACTOR)
        self._bounds = None
        self._dips.restart()

    def _forget(self) -> None:
        keep = (MEMORY_REQUESTS + 100 * self.concurrency) / self._requests
        if keep >= 1:
            return
        rare = BELOW_KNEE * self.concurrency if self._dips.crowded else 0
        for level, row in list(self._table.items()):
            factor = keep ** (1 / DIP_MEMORY) if level <= rare else keep
            row[:] = [value * factor for value in row]
            if row[0] < _MIN_REQUESTS_KEPT:
                del self._table[level]
        self._requests = sum(row[0] for row in self._table.values())

    def _fit(self) -> None:
        table = self._table
        self._unfitted = 0.0
        self._spread = max(MIN_DISPERSION, self.dispersion)
        usual_level = sum(level * row[0] for level, row in table.items()) / self._requests
        # Until a knee shows, a backend is believed to cope with what it is given.
        expected = max(self._before_change or COLD_CONCURRENCY, 0 if self.settled else HEADROOM * usual_level)
        found = knee.find_knee(table, self._spread, expected)
        if self.settled:
            # After a change there may be only one level to go by, which speaks neither for a knee nor against.
            self.settled = found.evidence > KNEE_NATS / 2 or found.least < usual_level
        else:
            self.settled = found.evidence > KNEE_NATS and self._complete
        low, median, high = found.quartiles
        if not self.settled:
            # Too high a guess draws the load that corrects it. Too low a one would keep that load away for good.
            self.concurrency = high
        elif not low <= self.concurrency <= high:
            self.concurrency = median
        self._dips.aim(self.concurrency, found.least)
        self.service_ms = knee.service_ms(table, self.concurrency)
        self.noise = math.sqrt(self.dispersion / self._requests)
        margin = math.exp(2 * self.noise)
        self._bounds = (
            (max(self.service_ms, knee.service_ms(table, found.least)) * margin, found.least),
            (min(self.service_ms, knee.service_ms(table, found.most)) / margin, found.most),
        )

    def _roomy_admit(self) -> int:
        """Enough to keep every worker busy, and to notice if their number doubles."""
        backlog = int(self.concurrency * BACKLOG_MS / self.service_ms) if self.service_ms else 0
        return min(MAX_CONCURRENCY, 2 * self.concurrency + 2 + backlog)
