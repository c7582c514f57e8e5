"""What one site can tell of another's queue, and so of what a request sent now would cost there."""

import math
from collections.abc import Collection

from coordinator.model.server import Model
from coordinator.routing.arrival_cost import arrival_cost_of
from coordinator.routing.plan import Target

MEAN_REPORTS = 16.0
"""The running mean of the others' requests follows about so many of the last reports."""
SPREAD_WEIGHT = 1.0
TYPICAL_FACTOR = 2.0
"""A request delays others by its own size, which is taken as the mean but at most so many medians."""


class QueueView:
    """A site knows exactly how many of its own requests are at a peer. Only the others' are stale.

    Those fade from the last report to their running mean, within about a service time or as a backlog drains.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.outstanding = 0
        self.quota = 0.0
        """For a limited site, its planned share. 0 for any other."""
        self.due_at_work = -math.inf
        """A limited site may be picked once the origin has routed this much work in all."""
        self._reported_ms = -math.inf
        self._others = self._usual = self._recent = self._recent_at_ms = 0.0

    def follow(self, target: Target, home: Model, use: float, care: float) -> None:
        """`care` is the share of the delay to others that counts: 1 for a cooperative site."""
        model = target.model
        self.rtt_ms, self.service_ms, self._curve = target.rtt_ms, model.alone_ms, model.curve
        self.base_ms = self.service_ms - model.doubtful_ms(home)
        self._table = arrival_cost_of(self._curve, use)
        self._passed_on_ms = care * min(self.service_ms, TYPICAL_FACTOR * model.typical_ms or math.inf)
        self.idle_ms = self.cost_at(0)
        self.report(target.present, target.reported_at_ms)

    def is_open(self, work: float, avoid: Collection[str]) -> bool:
        return self.due_at_work <= work and self.name not in avoid

    def report(self, present: int, at_ms: float, left_out: int = 0) -> None:
        """The site held `present` requests at `at_ms`, and `left_out` more of ours. Old news is ignored."""
        if at_ms > self._reported_ms:
            self._others = present - self._own(at_ms, self.outstanding - left_out)
            self._usual += (self._others - self._usual) / MEAN_REPORTS
            self._reported_ms = at_ms

    def depart(self, now_ms: float) -> None:
        self.outstanding += 1
        self._recent, self._recent_at_ms = self._recent_at(now_ms) + 1, now_ms

    def _recent_at(self, now_ms: float) -> float:
        """Of the requests sent, those that would still be there by the curve."""
        recent, elapsed = self._recent, max(0.0, now_ms - self._recent_at_ms) / self.service_ms
        return recent * math.exp(-elapsed / self._curve.slowdown(recent))

    def _own(self, now_ms: float, outstanding: int) -> float:
        """Some of those outstanding are on their way back, or will be before a new one gets there."""
        if not outstanding:
            return 0.0
        there_ms = self.service_ms * self._curve.slowdown(outstanding)
        return min(outstanding, max(self._recent_at(now_ms), outstanding * there_ms / (there_ms + self.rtt_ms)))

    def time_at(self, present: float) -> float:
        """The request's own time, in ms."""
        return self.base_ms + self.service_ms * (self._curve.slowdown(present + 1) - 1)

    def cost_at(self, present: float) -> float:
        return self.base_ms + self._table.at(present, self.service_ms, self._passed_on_ms)

    def forecast(self, now_ms: float) -> tuple[float, float]:
        """The number present when a request that leaves now arrives, and the cost without the round trip."""
        age_ms = max(0.0, now_ms + self.rtt_ms / 2 - self._reported_ms)
        kept = math.exp(-age_ms / (self.service_ms * self._curve.slowdown(self._others)))
        present = max(0.0, self._own(now_ms, self.outstanding) + self._usual + (self._others - self._usual) * kept)
        # Δ is convex, so not knowing the queue has a cost.
        spread = SPREAD_WEIGHT * math.sqrt(max(0.0, self._usual) * (1 - kept * kept))
        return present, (self.cost_at(present + spread) + self.cost_at(max(0.0, present - spread))) / 2
