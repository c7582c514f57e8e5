"""Decides when a site publishes a new version of its gossip record, which carries its load and its plan.

Every new version reaches every site, so the cluster shares a budget, and each site spends its part from a token bucket.
The control plane asks `Publisher.due` after each reading of the data plane. In order of urgency:

1. A change of availability (such as the start of a drain) is published at once, with or without a token.
2. A change that is significant against the measurement noise is published if there is a token.
3. Any smaller change is published only while the bucket is almost full, which keeps a burst in reserve.
4. A heartbeat is published after a long silence, and costs no token.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from gossip import timing

CLUSTER_REWRITES_PER_S = 30  # new record versions from all sites together
BURST = 30  # the size of a site's token bucket: enough to report every round of a rebalancing
# A change is significant if it exceeds both of these. The sites that a smaller change of the plan affects still hear
# of it, from the exchange that made it.
MIN_RELATIVE_CHANGE = 0.002  # of a figure, or as a share of the site's requests
MIN_STANDARD_ERRORS = 4  # of the service's measurement noise


class PayloadSummary(NamedTuple):
    """The part of a service's state that is cheap to work out, and that decides whether to publish."""

    availability: tuple[bool, bool, int]
    """Whether it accepts relays, whether it is draining, and the version of the site's permissions."""
    shares: Mapping[str, float]
    """The planned share of this site's requests that runs at each site."""
    figures: tuple[float, ...]
    """Demand, load and capacity."""
    in_flight: int


class Publisher:
    """One site's token bucket, and the summary of each service as it was last published."""

    def __init__(self, summaries: Mapping[str, PayloadSummary], now_ms: float) -> None:
        self.published = summaries
        self.availability = _availability(summaries)
        self._tokens = float(BURST)
        self._published_ms = -math.inf
        self._refilled_ms = now_ms

    def due(
        self, summaries: Mapping[str, PayloadSummary], noise: Mapping[str, float], sites: int, now_ms: float
    ) -> bool:
        """Whether to publish now. If so, these summaries count as published.

        `noise` is each service's relative standard error, and `sites` is the size of the cluster.
        """
        # A record grows with its number of services, so that many times fewer fit the budget.
        refill = (now_ms - self._refilled_ms) / 1000 * CLUSTER_REWRITES_PER_S / sites / len(summaries)
        self._tokens = min(BURST, self._tokens + refill)
        self._refilled_ms = now_ms
        waited_ms, availability = now_ms - self._published_ms, _availability(summaries)
        # Even a burst keeps to the pace at which gossip can spread it.
        spaced = waited_ms >= timing.gossip_interval_ms(sites) * max(0.5, sites / 100)
        if availability != self.availability or (spaced and self._can_afford(summaries, noise)):
            self._tokens = max(0.0, self._tokens - 1)
        # Heartbeats come as often as tokens do, so charging for them would keep an empty bucket empty.
        elif waited_ms < timing.heartbeat_ms(sites):
            return False
        self.published, self.availability = summaries, availability
        self._published_ms = now_ms
        return True

    def _can_afford(self, summaries: Mapping[str, PayloadSummary], noise: Mapping[str, float]) -> bool:
        for name, summary in summaries.items():
            if _differ(summary, self.published[name], max(MIN_RELATIVE_CHANGE, MIN_STANDARD_ERRORS * noise[name])):
                return self._tokens >= 1
        return self._tokens >= BURST - 1 and summaries != self.published


def _availability(summaries: Mapping[str, PayloadSummary]) -> dict[str, object]:
    return {name: summary.availability for name, summary in summaries.items()}


def _differ(new: PayloadSummary, old: PayloadSummary, tolerance: float) -> bool:
    """Whether a figure has changed, or requests have moved between sites, by a fraction greater than `tolerance`."""
    if any(not math.isclose(*pair, rel_tol=tolerance) for pair in zip(new.figures, old.figures, strict=True)):
        return True
    if new.shares is old.shares:
        return False
    return sum(max(0.0, share - old.shares.get(site, 0.0)) for site, share in new.shares.items()) > tolerance
