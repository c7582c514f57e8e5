"""From two readings of a data plane to what they say of service time at each level of concurrency.

Timing each request from the level where it began is sharpest, but misleads while the level climbs: the short requests
end first, and on shared cores the early ones are slowed by the later. So there are three ways to count:

    requests queue      the level stands at the admission limit; time comes from Little's law, a turnover at a time
    the level climbs    time comes from Little's law, which counts the unfinished requests too
    otherwise           each request at its own level; or, from totals alone, at the mean level before it began
"""

import math
from collections import deque

from coordinator.estimation.counters import Counters
from coordinator.estimation.knee import Table, add_row
from coordinator.estimation.levels import Served, rounded_level

MIN_SERVICE_MS = 0.001
SMOOTHING_MS = 500.0
SAME_LEVEL = 0.125  # a relative difference
CLIMB_DEVIATIONS = 3.0
SMOOTH_LEVEL = 8
"""From here on, readings of the level give the time spent there well enough."""
ACCOUNTED_SHARE = 0.8
SPREAD_MEMORY_REQUESTS = 2000.0
REMEMBERED_LEVELS = 600  # readings
_PRIOR_REQUESTS = 6.0
_NOTHING = Served()

Row = tuple[float, float, float]


class Sampler:
    def __init__(self) -> None:
        self._recent_level = self._earlier_level = 0.0
        self._past_levels: deque[float] = deque(maxlen=REMEMBERED_LEVELS)
        self._unclaimed_ms = 0.0
        self._turnover: Row = (0.0, 0.0, 0.0)
        self._turnovers = 0
        self._spent_ms = self._accounted_ms = 0.0
        self._unqueued: Row = (0.0, 0.0, 0.0)

    @property
    def up_to_date(self) -> bool:
        """Whether the samples have caught up with the present level."""
        return self._turnovers > 1 or self._accounted_ms >= ACCOUNTED_SHARE * self._spent_ms

    @property
    def dispersion(self) -> float:
        """The squared coefficient of variation of service, from requests that did not wait. 1 until they tell."""
        requests, total_ms, squares = self._unqueued
        measured = max(0.0, squares * requests / total_ms**2 - 1) if total_ms > 0 else 1.0
        return (measured * requests + _PRIOR_REQUESTS) / (requests + _PRIOR_REQUESTS)

    def sample(self, old: Counters, new: Counters, elapsed_ms: float, service_ms: float, concurrency: int) -> Table:
        """While `service_ms` is still 0, a rough figure soon is worth more than a good one after two turnovers."""
        requests, work = new.completed - old.completed, new.completed_work - old.completed_work
        level, time_ms = (old.in_service + new.in_service) / 2, new.service_ms - old.service_ms
        kept = math.exp(-elapsed_ms / max(SMOOTHING_MS, service_ms))
        self._spent_ms = kept * self._spent_ms + level * elapsed_ms
        self._accounted_ms = kept * self._accounted_ms + time_ms
        self._earlier_level += (1 - math.sqrt(kept)) * (level - self._earlier_level)
        self._recent_level += (1 - math.exp(-elapsed_ms / SMOOTHING_MS)) * (old.in_service - self._recent_level)
        if abs(self._recent_level - level) > CLIMB_DEVIATIONS * math.sqrt(level + 1):
            self._recent_level = level  # or the quick requests after a surge would be credited to the surge's level
        self._past_levels.appendleft(self._recent_level)
        exact = self._by_level(old, new, concurrency) if requests else {}
        full = old.queued > 0 and new.queued > 0 and level >= 1
        if not full or abs(new.in_service - old.in_service) > SAME_LEVEL * level:
            self._turnover, self._turnovers = (0.0, 0.0, 0.0), 0
        self._unclaimed_ms += level * elapsed_ms
        if work <= 0:
            return {}
        little, self._unclaimed_ms = (requests, work, self._unclaimed_ms), 0.0
        if full and service_ms:
            served = self._whole_turnover(level, little)
        elif level > SMOOTH_LEVEL + self._earlier_level + CLIMB_DEVIATIONS * math.sqrt(self._earlier_level):
            served = {round(level): little}
        elif new.by_level is not None:
            served = exact
        elif self._recent_level >= SMOOTH_LEVEL:
            served = {round(self._recent_level) + 1: little}
        else:
            # An arrival finds the mean number present, and adds itself. Any later mean would hold the request too,
            # so that a long one would seem to be long because of the level.
            readings = min(len(self._past_levels) - 1, int(time_ms / max(1, requests) / elapsed_ms))
            served = {round(self._past_levels[readings]) + 1: (requests, work, time_ms)}
        return _with_all_up(served, new.backends_up)

    def _whole_turnover(self, level: float, row: Row) -> Table:
        """Regular work ends in batches, and follows a new level only once all earlier requests have left."""
        self._turnover = totals = (self._turnover[0] + row[0], self._turnover[1] + row[1], self._turnover[2] + row[2])
        if totals[0] < level:
            return {}
        self._turnover = (0.0, 0.0, 0.0)
        self._turnovers += 1
        return {round(level): totals} if self._turnovers > 1 else {}

    def _by_level(self, old: Counters, new: Counters, concurrency: int) -> Table:
        served, before = {}, old.by_level or {}
        requests, total_ms, squares = self._unqueued
        for level, row in (new.by_level or {}).items():
            was = before.get(level, _NOTHING)
            if row[0] > was[0] and row[1] > was[1]:
                served[level] = (row[0] - was[0], row[1] - was[1], row[2] - was[2])
                if level <= concurrency:
                    requests, total_ms = requests + row[0] - was[0], total_ms + row[2] - was[2]
                    squares += row[3] - was[3]
        kept = SPREAD_MEMORY_REQUESTS / max(requests, SPREAD_MEMORY_REQUESTS)
        self._unqueued = (kept * requests, kept * total_ms, kept * squares)
        return served


def _with_all_up(served: Table, backends_up: float) -> Table:
    """With some backends out, the same requests at the levels that would load all of them as much."""
    scaled: dict[int, list[float]] = {}
    if backends_up > 0:
        for level, (requests, work, time_ms) in served.items():
            row = (requests, work, max(time_ms, work * MIN_SERVICE_MS))
            add_row(scaled, rounded_level(max(1, round(level / backends_up))), row)
    return scaled
