"""Relief: under `routing = "fractions"`, lets a request leave the plan to avoid a queue, while the shares still hold.

A site's *drift* is its share of the recent work less its planned share. Each site's cost gets a price in
proportion to its drift, which is negative for a site that has had too little. This is the virtual queue of
drift-plus-penalty control. Requests may thus change places almost freely, but cannot all move one way.
The price has an upper bound, which lets a surge spill before the plan has caught up with it.
"""

from collections import defaultdict
from collections.abc import Mapping

RECENT_WORK = 256.0
RECENT_PLANS = 16
"""Drift is a moving average over RECENT_WORK requests, or over the time of this many plans if that holds more."""
MAX_DRIFT = 0.05
MAX_PRICE = 10.0
"""The price at MAX_DRIFT and beyond, as a multiple of a request's time."""
STEADY_NOISE = 0.07
"""A plan rests on steady traffic if the relative standard error of its load is below this. After a change, and in
bursts, the error is greater, and prices are lower by the ratio of the variances."""


class Relief:
    def __init__(self) -> None:
        self._shares: Mapping[str, float] = {}
        self._work = 0.0
        """The work routed since the last plan."""
        self._sent: defaultdict[str, float] = defaultdict(float)
        """The part of that which each site got, plus what it had got beyond its share before."""
        self._max_excess = MAX_DRIFT * RECENT_WORK
        self._max_price_ms = 0.0

    def follow(self, shares: Mapping[str, float], request_ms: float, noise: float) -> None:
        """Takes a new plan, with the time of a request and the plan's relative standard error."""
        window = max(RECENT_WORK, RECENT_PLANS * self._work)
        drifts = {site: self._drift(site) for site in self._sent.keys() | self._shares.keys()}
        self._max_excess = MAX_DRIFT * window
        kept = self._max_excess * window / (window + self._work)
        self._sent = defaultdict(float, {site: kept * drift for site, drift in drifts.items() if abs(drift) > 1e-3})
        self._shares, self._work = shares, 0.0
        self._max_price_ms = MAX_PRICE * request_ms / max(1.0, noise / STEADY_NOISE) ** 2

    def count(self, site: str, work: float) -> None:
        self._sent[site] += work
        self._work += work

    def _drift(self, site: str) -> float:
        """As a share of MAX_DRIFT, from -1 to 1."""
        drift = (self._sent.get(site, 0.0) - self._shares.get(site, 0.0) * self._work) / self._max_excess
        return -1.0 if drift < -1 else 1.0 if drift > 1 else drift

    def price_ms(self, site: str) -> float:
        return self._max_price_ms * self._drift(site)
