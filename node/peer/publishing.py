"""When a site rewrites its gossip record. Every rewrite reaches every site, so the cluster shares a budget."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from gossip import timing

CLUSTER_REWRITES_PER_S = 30
BURST = 30  # enough to report every round of a rebalancing
LEAST_NEWS = 0.002  # of a figure, or of the row
NEWS_ERRORS = 4  # standard errors; the servers concerned hear of smaller changes by receipt


class PayloadSummary(NamedTuple):
    """The part of a service's state that is cheap to work out, and decides whether to write a new one."""

    standing: tuple[bool, bool, int]
    """Accepting, draining and the version of the terms. Peers must hear of a change at once."""
    shares: Mapping[str, float]
    figures: tuple[float, ...]
    in_flight: int


class Publisher:
    """Summaries are by service. A record grows with their number, so the budget then pays for as many times fewer."""

    def __init__(self, summaries: Mapping[str, PayloadSummary], now_ms: float) -> None:
        self.published, self.standing = summaries, _standing(summaries)
        self._tokens = float(BURST)
        self._published_ms, self._refilled_ms = -math.inf, now_ms

    def due(
        self, summaries: Mapping[str, PayloadSummary], noise: Mapping[str, float], sites: int, now_ms: float
    ) -> bool:
        """Whether to publish now. If so, these summaries count as published."""
        refill = (now_ms - self._refilled_ms) / 1000 * CLUSTER_REWRITES_PER_S / sites / len(summaries)
        self._tokens, self._refilled_ms = min(BURST, self._tokens + refill), now_ms
        waited_ms, standing = now_ms - self._published_ms, _standing(summaries)
        rested = waited_ms >= timing.gossip_interval_ms(sites) * max(0.5, sites / 100)
        if standing != self.standing or (rested and self._can_afford(summaries, noise)):
            self._tokens = max(0.0, self._tokens - 1)
        # A heartbeat is free. It comes as often as a token does, so paying for it would keep a spent reserve empty.
        elif waited_ms < timing.heartbeat_ms(sites):
            return False
        self.published, self.standing, self._published_ms = summaries, standing, now_ms
        return True

    def _can_afford(self, summaries: Mapping[str, PayloadSummary], noise: Mapping[str, float]) -> bool:
        for name, summary in summaries.items():
            if _differ(summary, self.published[name], max(LEAST_NEWS, NEWS_ERRORS * noise[name])):
                return self._tokens >= 1
        # Small changes are sent only while that leaves the reserve for news whole.
        return self._tokens >= BURST - 1 and summaries != self.published


def _standing(summaries: Mapping[str, PayloadSummary]) -> dict[str, object]:
    return {name: summary.standing for name, summary in summaries.items()}


def _differ(new: PayloadSummary, old: PayloadSummary, tolerance: float) -> bool:
    if any(not math.isclose(*pair, rel_tol=tolerance) for pair in zip(new.figures, old.figures, strict=True)):
        return True
    if new.shares is old.shares:
        return False
    return sum(max(0.0, share - old.shares.get(site, 0.0)) for site, share in new.shares.items()) > tolerance
