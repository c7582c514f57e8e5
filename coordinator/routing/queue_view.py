"""What one site can tell of another's queue, and so of what a request sent now would cost there."""

import math
from bisect import bisect
from collections.abc import Collection

from coordinator.model.server import Model
from coordinator.routing.arrival_cost import arrival_cost
from coordinator.routing.plan import Target

MEMORY_TRIPS = 4.0
"""The running mean of the others' requests covers so many times a round trip plus a service time."""
SPREAD_WEIGHT = 1.4
"""On the doubt about a queue. It is above 1 because others send where we do, on the same old news."""
MAX_UNREPORTED = 10_000


class QueueView:
    """A site knows exactly how many of its own requests are at a peer. Only the others' are stale.

    Those fade from the last report to their running mean, within about a service time or as a backlog drains.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.outstanding = 0
        self.way_ms = 0.0
        """What the round trip counts for."""
        self._departures: list[float] = []
        self._returns: list[float] = []
        self.quota = 0.0
        """For a limited site, its planned share. 0 for any other."""
        self.due_at_work = -math.inf
        """A limited site may be picked once the origin has routed this much work in all."""
        self._reported_ms = self.passed_until_ms = -math.inf
        self.passed_with = 0
        self._others = self.usual = self._recent = self._recent_at_ms = 0.0

    def follow(self, target: Target, home: Model, use: float, leeway_ms: float, care: float, at_home: bool, tilt_ms: float) -> None:
        """`care` is the share of the delay to others that counts: 1 for a cooperative site."""
        model = target.model
        self.rtt_ms, self.service_ms, self._curve = target.rtt_ms, model.alone_ms, model.curve
        self.base_ms = self.service_ms - model.doubtful_ms(home)
        self._table = arrival_cost(self._curve, target.load / model.capacity, use, leeway_ms / self.service_ms)
        self._passed_on_ms = care * self.service_ms
        # A request delays others by its own size. With a worker free at home, slow ones must not send a quick one away.
        self._free_below, self._passed_on_free_ms = (
            self._curve.concurrency if at_home else 0,
            care * model.usual_ms**2 / self.service_ms,
        )
        self._tilt_ms = tilt_ms / self._curve.concurrency
        self.idle_ms = self.cost_at(0)
        self.report(target.in_flight, target.reported_at_ms)

    def is_open(self, work: float, avoid: Collection[str]) -> bool:
        return self.due_at_work <= work and self.name not in avoid

    def report(self, in_flight: int, at_ms: float, left_out: int = 0) -> None:
        """The site held `in_flight` requests at `at_ms`, and `left_out` more of ours. Old news is ignored."""
        if at_ms > self._reported_ms:
            # What left too late for the report is not in it, and what has come back since then is.
            del self._departures[: bisect(self._departures, at_ms - self.rtt_ms / 2)]
            del self._returns[: bisect(self._returns, at_ms + self.rtt_ms / 2)]
            own = self.outstanding - left_out - len(self._departures) + len(self._returns)
            self._others = max(0, in_flight - max(0, own))
            trips = (at_ms - self._reported_ms) / (self.rtt_ms + self.service_ms)
            self.usual += (self._others - self.usual) * min(1.0, trips) / MEMORY_TRIPS
            self._reported_ms = at_ms

    def depart(self, now_ms: float) -> None:
        self.outstanding += 1
        self._departures.append(now_ms)
        if len(self._departures) > MAX_UNREPORTED:
            del self._departures[: MAX_UNREPORTED // 2], self._returns[: MAX_UNREPORTED // 2]
        self._recent, self._recent_at_ms = self._recent_at(now_ms) + 1, now_ms

    def arrive(self, now_ms: float) -> None:
        self.outstanding -= 1
        self._returns.append(now_ms)

    def _recent_at(self, now_ms: float) -> float:
        """Of the requests sent, those that would still be there by the curve."""
        recent, elapsed = self._recent, max(0.0, now_ms - self._recent_at_ms) / self.service_ms
        return recent * math.exp(-elapsed / self._curve.slowdown(recent))

    def _own(self, now_ms: float, others: float) -> float:
        """Some of those outstanding are on their way back, or will be before a new one gets there."""
        if not (outstanding := self.outstanding):
            return 0.0
        there_ms = self.service_ms * self._curve.slowdown(outstanding + others)
        return min(outstanding, max(self._recent_at(now_ms), outstanding * there_ms / (there_ms + self.rtt_ms)))

    def time_at(self, in_flight: float) -> float:
        """The request's own time, in ms."""
        return self.base_ms + self.service_ms * (self._curve.slowdown(in_flight + 1) - 1)

    def cost_at(self, in_flight: float) -> float:
        passed_on_ms = self._passed_on_free_ms if in_flight < self._free_below else self._passed_on_ms
        return self.base_ms + self._tilt_ms * (in_flight + 1) + self._table.at(in_flight, self.service_ms, passed_on_ms)

    def _kept(self, now_ms: float) -> float:
        """What is left of the last report when a request that leaves now arrives."""
        age_ms = max(0.0, now_ms + self.rtt_ms / 2 - self._reported_ms)
        return math.exp(-age_ms / (self.service_ms * self._curve.slowdown(self._others)))

    def in_flight_at(self, now_ms: float) -> float:
        others = self.usual + (self._others - self.usual) * self._kept(now_ms)
        return self._own(now_ms, others) + others

    def forecast(self, now_ms: float) -> float:
        """The cost of a request that leaves now, without the round trip."""
        in_flight = self.in_flight_at(now_ms)
        # Δ is convex, so not knowing the queue has a cost.
        spread = SPREAD_WEIGHT * math.sqrt(max(0.0, self.usual) * (1 - self._kept(now_ms) ** 2))
        return (self.cost_at(in_flight + spread) + self.cost_at(max(0.0, in_flight - spread))) / 2
