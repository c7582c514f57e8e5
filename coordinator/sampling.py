"""From two readings of a data plane to what they say of service time at each level of concurrency."""

import math

from coordinator.counters import Counters
from coordinator.knee import Table, add_row
from coordinator.levels import Served, rounded_level

MIN_SERVICE_MS = 0.001
LEVEL_SMOOTHING_MS = 500.0
SAME_LEVEL = 0.125  # a relative difference
ACCOUNTED_SHARE = 0.8
SMOOTH_LEVEL = 8
"""From here on, readings of the level give the time spent well enough, and they count unfinished requests too."""
SPREAD_MEMORY_REQUESTS = 2000.0
_PRIOR_REQUESTS = 6.0
_NOTHING = Served()


class Sampler:
    """Each request counts at the level where it began. A data plane that has only totals cannot tell that level.

    Then, while requests queue, the level stands at the admission limit and time follows from Little's law. At other
    times requests count at the recent mean level, which blurs the knee but never invents one.
    """

    def __init__(self) -> None:
        self._usual_level = self._unclaimed_ms = 0.0
        self._turnover = [0.0, 0.0, 0.0]
        self._level_is_new = True
        self._spent_ms = self._accounted_ms = 0.0
        self._unqueued = (0.0, 0.0, 0.0)

    @property
    def up_to_date(self) -> bool:
        """Whether the requests that have ended account for the time spent lately. If not, slow ones may be hidden."""
        return self._accounted_ms >= ACCOUNTED_SHARE * self._spent_ms

    @property
    def dispersion(self) -> float:
        """The squared coefficient of variation of service, from requests that did not wait. 1 until they tell."""
        requests, total_ms, squares = self._unqueued
        measured = max(0.0, squares * requests / total_ms**2 - 1) if total_ms > 0 else 1.0
        return (measured * requests + _PRIOR_REQUESTS) / (requests + _PRIOR_REQUESTS)

    def sample(
        self, old: Counters, new: Counters, elapsed_ms: float, service_ms: float | None, concurrency: int
    ) -> Table:
        requests, work = new.completed - old.completed, new.completed_work - old.completed_work
        time_ms = max(new.service_ms - old.service_ms, work * MIN_SERVICE_MS)
        level = (old.in_service + new.in_service) / 2
        kept = math.exp(-elapsed_ms / max(LEVEL_SMOOTHING_MS, service_ms or 0.0))
        self._spent_ms = kept * self._spent_ms + level * elapsed_ms
        self._accounted_ms = kept * self._accounted_ms + time_ms
        if new.by_level is not None:
            return _at_full_health(self._by_level(old, new, concurrency), new.health) if requests else {}
        # An arrival finds the mean number present, and adds itself.
        self._usual_level += (1 - math.exp(-elapsed_ms / LEVEL_SMOOTHING_MS)) * (old.in_service + 1 - self._usual_level)
        full = old.queued > 0 and new.queued > 0 and level >= 1
        if not full or abs(new.in_service - old.in_service) > SAME_LEVEL * level:
            self._turnover, self._level_is_new = [0.0, 0.0, 0.0], True
        if full:
            return _at_full_health(self._whole_turnover(level, (requests, work, level * elapsed_ms)), new.health)
        self._unclaimed_ms += level * elapsed_ms
        if work <= 0:
            return {}
        if self._usual_level >= SMOOTH_LEVEL:
            time_ms = max(self._unclaimed_ms, work * MIN_SERVICE_MS)
        self._unclaimed_ms = 0.0
        return _at_full_health({round(self._usual_level): (requests, work, time_ms)}, new.health)

    def _whole_turnover(self, level: float, row: tuple[float, float, float]) -> Table:
        """Regular work ends in batches, and follows a new level only once all earlier requests have left."""
        self._turnover = totals = [total + value for total, value in zip(self._turnover, row, strict=True)]
        if totals[0] < level or totals[1] <= 0:
            return {}
        was_new, self._level_is_new, self._turnover = self._level_is_new, False, [0.0, 0.0, 0.0]
        return {} if was_new else {round(level): totals}

    def _by_level(self, old: Counters, new: Counters, concurrency: int) -> dict[int, tuple[float, float, float]]:
        served, before = {}, old.by_level or {}
        requests, total_ms, squares = self._unqueued
        for level, row in (new.by_level or {}).items():
            was = before.get(level, _NOTHING)
            if row[0] > was[0] and row[1] > was[1]:
                work = row[1] - was[1]
                served[level] = (row[0] - was[0], work, max(row[2] - was[2], work * MIN_SERVICE_MS))
                if level <= concurrency:
                    requests, total_ms = requests + row[0] - was[0], total_ms + row[2] - was[2]
                    squares += row[3] - was[3]
        kept = SPREAD_MEMORY_REQUESTS / max(requests, SPREAD_MEMORY_REQUESTS)
        self._unqueued = (kept * requests, kept * total_ms, kept * squares)
        return served


def _at_full_health(served: Table, health: float) -> Table:
    """With some backends out, the same requests at the levels that would load all of them as much."""
    scaled: dict[int, list[float]] = {}
    if health > 0:
        for level, row in served.items():
            add_row(scaled, rounded_level(max(1, round(level / health))), row)
    return scaled
