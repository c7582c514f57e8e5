"""When to let fewer requests through for a moment, to see the service time below the knee.

Under lasting saturation, k workers of S ms look the same as 2k workers of 2S ms. Only a lower level tells them apart,
and below k it costs throughput. So dips come late, and are paid for from a budget.
"""

from coordinator.estimation.knee import Table
from coordinator.estimation.levels import rounded_level

DIP_SHARE = 0.75
BELOW_KNEE = 0.85
WANTED_REQUESTS = 100.0
"""At dispersion 1, the requests below the knee that give the service time within 10%."""
VAGUE_FACTOR = 3
"""That many times more while k may still be under half of its estimate."""
CROWDED_MS = 1000.0
CROWDED_REQUESTS = 40
"""Dips wait until both have passed with no request at a low level."""
UNQUEUED_WEIGHT = 0.2
"""Time counts for less while nothing queues: such a spell tends to pass, and a dip would prolong it."""
BUDGET_MS = 1000.0
MIN_BUDGET_REQUESTS = 30.0
"""The throughput that dips may lose in one go: this long at full capacity, or this many requests."""
REFILL_SHARE = 0.01
"""And the share of it that they may lose in the long run."""


class Dips:
    def __init__(self) -> None:
        self.active = False
        self.level = 1
        self._may_cost = self._vague = True
        self._crowded_ms = self._crowded_requests = 0.0
        self._lost_requests = 0.0

    @property
    def crowded(self) -> bool:
        return self.active or (self._crowded_ms >= CROWDED_MS and self._crowded_requests >= CROWDED_REQUESTS)

    def aim(self, concurrency: int, least: int) -> None:
        """Deeper while k may be far lower still, in which case it costs nothing."""
        share = DIP_SHARE if 3 * least > concurrency else DIP_SHARE**2
        self.level = rounded_level(max(1, int(share * concurrency)))
        self._may_cost, self._vague = 2 * least >= self.level, 2 * least < concurrency

    def restart(self) -> None:
        """After a change, the high levels must be seen again before a low one can tell anything."""
        self.active = False
        self._crowded_ms = self._crowded_requests = self._lost_requests = 0.0

    def count(self, served: Table, completed: int, capacity: float, elapsed_ms: float, queued: int) -> None:
        if served and min(served) <= self.level and not self.active:
            self._crowded_ms = self._crowded_requests = 0.0
        else:
            self._crowded_ms += elapsed_ms if queued else UNQUEUED_WEIGHT * elapsed_ms
            self._crowded_requests += completed
        if self.active:
            self._lost_requests += capacity * elapsed_ms - completed if self._may_cost else 0.0
        else:
            self._lost_requests = max(0.0, self._lost_requests - REFILL_SHARE * completed)

    def decide(self, table: Table, concurrency: int, capacity: float, spread: float, present: int) -> None:
        if not self.crowded or present <= self.level:
            self.active = False
            return
        seen = sum(row[0] for level, row in table.items() if level <= max(self.level, BELOW_KNEE * concurrency))
        # A dip begins only when it is well needed and well affordable, and then goes on to the end of either.
        part = 1.0 if self.active else 0.5
        needed = seen < part * (WANTED_REQUESTS * spread + concurrency) * (VAGUE_FACTOR if self._vague else 1)
        self.active = needed and self._lost_requests < part * max(BUDGET_MS * capacity, MIN_BUDGET_REQUESTS)
