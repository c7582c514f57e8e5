"""What the router knows of one site's queue, and so of what a request that is sent there now would cost, in ms.

The cost has up to three parts: Δ from the queueing model (`arrival_cost.py`), a term of weighted least outstanding
requests that holds even where the model is wrong, and the cost of a refusal at backends that have no queue.

A site knows exactly how many of its own requests are at a peer. It hears of the others' only in reports, from gossip
and from the peer's responses. As a report ages, the forecast reverts to the mean of the reports, and grows less sure.
"""

import math
from bisect import bisect
from collections.abc import Collection
from typing import NamedTuple

from coordinator.model.server import Model
from coordinator.routing.arrival_cost import arrival_cost
from coordinator.routing.plan import Target
from coordinator.routing.travel import RECENT_RELAYS

MEMORY_TRIPS = 4.0
"""The mean of the reports covers this many times a round trip plus a service time."""
SPREAD_WEIGHT = 1.4
"""Multiplies the standard deviation of a forecast. It is above 1 because other sites herd on the same stale report."""
REFUSAL_MS, REFUSAL_SERVICE_TIMES = 1000.0, 25.0
"""A refusal counts as the longer of these delays, which is more than keeping to the plan's shares is ever worth."""
MAX_SPEED_FACTOR = 4.0
"""A queue is trusted to drain at most this much faster than the average one, or a site that only seems quick, such as
one that has been serving from a cache, would be flooded."""
SILENCE_FACTOR = 2.0
"""A silence is unusual once it has lasted for this many service times."""
ROOMY_SHARE = 0.25
"""A peer that holds less than this share of its size has no queue, however stale its report."""
MIN_REPORT_GAP_MS = 1.0
"""A response that follows a report sooner than this has no news, and is not worth the processor time."""
MAX_UNREPORTED = 10_000
"""The departures that are remembered while a peer sends no report."""


class Pricing(NamedTuple):
    """What the costs of all sites have in common."""

    local: Model
    utilisation: float
    """Of all the sites together."""
    leeway_ms: float
    """The most by which two sites' prices may differ."""
    full_ms: float
    """The cost, by least outstanding requests, of a site that has one request for each worker."""
    mean_service_ms: float


class QueueView:
    def __init__(self, name: str) -> None:
        self.name = name
        self.outstanding = 0
        """This site's requests that have left for the peer, and have not come back."""
        self.quota = 0.0
        """For a limited site, its planned share, which it must not exceed. 0 for any other."""
        self.due_at_work = -math.inf
        """A limited site may be picked again once the router has routed this much work in all."""
        self._departures: list[float] = []
        self._returns: list[float] = []
        self._reported_at_ms = -math.inf
        self._others = self._mean_others = 0.0
        self._silent_since_ms = math.inf
        """When the peer last served a request from here, or was first sent one after that."""
        self._link_sharers = 1.0
        """A moving average of the relays that were under way together."""

    def follow(self, target: Target, pricing: Pricing, altruism: float, is_local: bool) -> None:
        """`altruism` is the share of the delay to other requests that counts: 1 for a cooperative site."""
        model = target.model
        self.rtt_ms, self.travel_ms, self._excess_ms = target.rtt_ms, target.travel_ms, target.excess_ms
        self._base_ms, self._curve = model.alone_ms - model.doubtful_ms(pricing.local), model.curve
        self.service_ms = max(model.alone_ms, pricing.mean_service_ms / MAX_SPEED_FACTOR)
        leeway = pricing.leeway_ms / self.service_ms
        self._table = arrival_cost(self._curve, target.load / model.capacity, pricing.utilisation, leeway)
        self._others_ms = altruism * self.service_ms
        # A request delays others by its own size, which is usually far below the mean if a few requests are very slow.
        # So while a local worker is free, those few must not drive the quick ones away.
        self._free_below = self._curve.concurrency if is_local else 0
        self._others_if_free_ms = altruism * model.usual_ms**2 / model.alone_ms
        self._roomy_below = 0.0 if is_local or target.excess_ms else ROOMY_SHARE * self._curve.concurrency
        self._outstanding_ms = pricing.full_ms / self._curve.concurrency
        self._refusal_ms = max(REFUSAL_MS, REFUSAL_SERVICE_TIMES * self.service_ms) * model.refuses
        self.idle_ms = self.cost_at(0)

    def is_open(self, work: float, avoid: Collection[str]) -> bool:
        return self.due_at_work <= work and self.name not in avoid

    def is_roomy(self) -> bool:
        return self.outstanding + self._others < self._roomy_below

    def depart(self, now_ms: float) -> None:
        """A request leaves for the peer."""
        self.outstanding += 1
        if now_ms < self._silent_since_ms:
            self._silent_since_ms = now_ms
        self._departures.append(now_ms)
        if len(self._departures) > MAX_UNREPORTED:
            del self._departures[: MAX_UNREPORTED // 2], self._returns[: MAX_UNREPORTED // 2]
        self.share_link(self.outstanding)

    def share_link(self, relays: int) -> None:
        self._link_sharers += (relays - self._link_sharers) / RECENT_RELAYS

    def arrive(self, now_ms: float, served: bool) -> None:
        """A request has come back, or no longer keeps the peer's backends busy."""
        self.outstanding -= 1
        self._returns.append(now_ms)
        if served:
            self._silent_since_ms = now_ms if self.outstanding else math.inf

    def own_at(self, at_ms: float) -> int:
        """This site's requests that were at the peer then. Earlier moments can no longer be asked about."""
        del self._departures[: bisect(self._departures, at_ms - self.rtt_ms / 2)]
        del self._returns[: bisect(self._returns, at_ms + self.rtt_ms / 2)]
        return self.outstanding - len(self._departures) + len(self._returns)

    def hear(self, now_ms: float, in_flight: int) -> None:
        """The head of a response has arrived, and says that the peer had `in_flight` other requests."""
        if (at_ms := now_ms - self.rtt_ms / 2) > self._reported_at_ms + MIN_REPORT_GAP_MS:
            self.report(at_ms, in_flight, self.own_at(at_ms) - 1)

    def report(self, at_ms: float, in_flight: int, own: int) -> None:
        """The peer had `in_flight` requests at `at_ms`, and `own` of them were this site's. Old news is ignored."""
        if at_ms > self._reported_at_ms:
            self._others = max(0, in_flight - max(0, own))
            trips = (at_ms - self._reported_at_ms) / (self.rtt_ms + self.service_ms)
            self._mean_others += (self._others - self._mean_others) * min(1.0, trips) / MEMORY_TRIPS
            self._reported_at_ms = at_ms

    def time_at(self, in_flight: float) -> float:
        """The time of a request that meets this many others."""
        return self._base_ms * self._curve.slowdown(in_flight + 1)

    def cost_at(self, in_flight: float) -> float:
        """The cost of a request that meets this many others, without its travel."""
        others_ms = self._others_if_free_ms if in_flight < self._free_below else self._others_ms
        cost_ms = self._base_ms + self._table.at(in_flight, self.service_ms, others_ms)
        if self._refusal_ms:
            cost_ms += self._refusal_ms * max(0.0, in_flight + 1 - self._curve.concurrency)
        return cost_ms + self._outstanding_ms * (in_flight + 1)

    def others_at(self, now_ms: float) -> tuple[float, float]:
        """The mean and standard deviation of the other sites' requests that a request which leaves now will meet."""
        age_ms = max(0.0, now_ms + self.rtt_ms / 2 - self._reported_at_ms)
        kept = math.exp(-age_ms / (self.service_ms * self._curve.slowdown(self._others)))
        mean = self._mean_others
        return mean + (self._others - mean) * kept, math.sqrt(mean * (1 - kept * kept))

    def forecast(self, now_ms: float, outstanding: float) -> float:
        """The expected cost of a request that leaves now, behind `outstanding` of this site's, without its travel."""
        in_flight, deviation = self.others_at(now_ms)
        extra_ms = 0.0
        if outstanding:
            # Some of this site's requests are on their way back, or will be before a new one gets there.
            there_ms = self.service_ms * self._curve.slowdown(outstanding + in_flight)
            in_flight += outstanding * there_ms / (there_ms + self.rtt_ms)
            # Bodies share the link's bandwidth, so more relays than usual each take longer than was measured.
            extra_ms = self._excess_ms * max(0.0, (outstanding + 1) / self._link_sharers - 1)
            # A peer that has served nothing for long may have hung, the more so the more of its workers we occupy.
            silent_ms = (
                now_ms - self._silent_since_ms - self.rtt_ms - self._excess_ms - SILENCE_FACTOR * self.service_ms
            )
            if silent_ms > 0:
                extra_ms += silent_ms * min(1.0, outstanding / self._curve.concurrency) ** 2
        # The cost is convex, so its expectation is above its value at the mean.
        spread = SPREAD_WEIGHT * deviation
        return extra_ms + (self.cost_at(in_flight + spread) + self.cost_at(max(0.0, in_flight - spread))) / 2
