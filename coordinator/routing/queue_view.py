"""What one site can tell of another's queue, and so of what a request sent now would cost there."""

import math
from collections import deque

from coordinator.routing.arrival_cost import ArrivalCost

MAX_UNREPORTED = 10_000
SPREAD_WEIGHT = 1.4
"""On the cost of not knowing a queue. It is above 1 because others send where we do, on the same old news."""
FRESH_SHARE = 0.02
MIN_FRESH_MS = 1.0
"""A forecast is reused for this share of the time in which a queue forgets, and at least for this long."""


class QueueView:
    """A queue forgets: its length returns to the planned mean within about a service time, or as a backlog drains.

    So the forecast is that mean, plus what is left of the last report's departure from it, plus what is left of the
    requests that this site has sent beyond its planned rate and that the report cannot include.
    """

    __slots__ = (
        "_forget_ms",
        "_present",
        "_reported_ms",
        "_sent",
        "_sent_at_ms",
        "_unreported",
        "cost_ms",
        "due_at_work",
        "fresh_until_ms",
        "memory_ms",
        "name",
        "planned_rate",
        "quota",
        "rtt_ms",
        "service_ms",
        "table",
        "wait_ms",
    )
    table: ArrivalCost

    def __init__(self, name: str) -> None:
        self.name = name
        self.rtt_ms = self.planned_rate = 0.0
        self.service_ms = self.memory_ms = 1.0
        self.wait_ms = 1.0
        """What one unit of the table's Δ above 1 is worth."""
        self.quota = 0.0
        """For a limited site, its planned share. 0 for any other."""
        self.due_at_work = -math.inf
        """A limited site may be picked once the origin has routed this much work in all."""
        self.cost_ms = 0.0
        self.fresh_until_ms = self._reported_ms = -math.inf
        self._present = 0
        self._forget_ms = 1.0
        self._unreported: deque[float] = deque(maxlen=MAX_UNREPORTED)
        self._sent = self._sent_at_ms = 0.0

    def report(self, present: int, at_ms: float) -> None:
        """The site held `present` requests at `at_ms`. Older news than the last is ignored."""
        if at_ms <= self._reported_ms:
            return
        self._present, self._reported_ms = present, at_ms
        self.fresh_until_ms = -math.inf
        unreported, included_ms = self._unreported, at_ms - self.rtt_ms / 2
        while unreported and unreported[0] <= included_ms:
            self._sent -= math.exp(min(0.0, unreported.popleft() - self._sent_at_ms) / self._forget_ms)
        if self._sent < 0 or not unreported:
            self._sent = 0.0

    def send(self, now_ms: float) -> None:
        self._sent = self._sent * math.exp(min(0.0, self._sent_at_ms - now_ms) / self._forget_ms) + 1
        self._sent_at_ms = now_ms
        self._unreported.append(now_ms)
        self.fresh_until_ms = -math.inf

    def cost_at(self, present: int) -> float:
        """In ms, where the queue is known."""
        return self.service_ms + self.wait_ms * (self.table.at(present) - 1)

    def forecast(self, now_ms: float) -> None:
        """Sets `cost_ms`, which leaves out the round trip, for a request that leaves now."""
        table = self.table
        backlog = self._present / table.concurrency
        forget_ms = self._forget_ms = self.service_ms * backlog if backlog > 1 else self.memory_ms
        age_ms = now_ms + self.rtt_ms / 2 - self._reported_ms
        kept = math.exp(-age_ms / forget_ms) if age_ms > 0 else 1.0
        present = table.present + (self._present - table.present) * kept - self.planned_rate * forget_ms * (1 - kept)
        if self._sent:
            present += self._sent * math.exp(min(0.0, self._sent_at_ms - now_ms) / forget_ms)
        cost = table.at(present if present > 0 else 0.0) + SPREAD_WEIGHT * table.spread_cost * (1 - kept)
        self.cost_ms = self.service_ms + self.wait_ms * (cost - 1)
        self.fresh_until_ms = now_ms + max(MIN_FRESH_MS, FRESH_SHARE * forget_ms)
