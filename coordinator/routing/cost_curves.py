"""Routing for a proxy that cannot ask about each request, such as HAProxy, and is polled a few times a second.

The proxy counts its own requests at each site. After each poll it gets a *cost curve* for each site: the router's cost
as a function of that count, in straight pieces. The pieces begin at *caps*, which refuse nothing. A burst between two
polls fills every cap at once, and the slopes then spread the rest as fast as each site can clear it.
"""

import math
import random
from collections import deque
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from coordinator.routing.outliers import PairedProbe
from coordinator.routing.plan import Plan
from coordinator.routing.queue_view import QueueView
from coordinator.routing.router import Mode, Router

MAX_RIVALS = 8
"""The peers that a request may go to beside its planned site."""
REMEMBERED_POLLS = 64


class CostCurve(NamedTuple):
    floor_ms: float
    caps: tuple[tuple[float, float], ...] = ()
    """Pairs of a number of requests, and the ms that each request beyond that number adds."""

    def at(self, requests: int) -> float:
        return self.floor_ms + sum(slope_ms * max(0.0, requests - cap) for cap, slope_ms in self.caps)


class ProxyRules(NamedTuple):
    """What the proxy routes by until the next poll."""

    stay_below: int
    """A request stays local while fewer than this are in flight there."""
    margin_ms: float
    """A request leaves its planned site only to save more than this."""
    cost_curves: Mapping[str, CostCurve]
    rivals: tuple[str, ...]
    """The sites that may get more than their share: the local one if it may, and then peers by their floors."""

    def choose(self, local: str, planned: str, counts: Mapping[str, int]) -> str:
        """What the proxy does. `counts` has all requests at the local site, and only its own at a peer."""
        if counts[local] < self.stay_below:
            return local
        best, best_ms = planned, self.cost_curves.get(planned, CostCurve(0.0)).at(counts[planned]) - self.margin_ms
        for site in self.rivals:
            if (cost_ms := self.cost_curves[site].at(counts[site])) < best_ms:
                best, best_ms = site, cost_ms
        return best


class CostCurveRouter(Router):
    """A router whose counts come from polls of one proxy, and whose choices are written out as `ProxyRules`."""

    def __init__(self, mode: Mode, plan: Plan, rng: random.Random) -> None:
        self._polls: deque[tuple[float, Mapping[str, int]]] = deque([(-math.inf, {})], maxlen=REMEMBERED_POLLS)
        self._rules = ProxyRules(0, 0.0, {}, ())
        super().__init__(mode, plan, rng)

    def _own_at(self, view: QueueView, at_ms: float) -> int:
        return min(self._polls, key=lambda poll: abs(poll[0] - at_ms))[1].get(view.name, 0)

    def count(self, now_ms: float, counts: Mapping[str, int], sent: Mapping[str, int]) -> None:
        """Takes a poll: `counts` as for `ProxyRules.choose`, and the requests sent to each site since the last one."""
        self._polls.append((now_ms, counts))
        for site, requests in sent.items():
            self._relief.count(site, requests)
            if requests and (view := self._candidates.get(site)):
                view.share_link(max(1, counts.get(site, 0)))

    def hear_of(self, site: str, at_ms: float, in_flight: int, own: int) -> None:
        """A response from `site` said that it had `in_flight` other requests, while the proxy had `own` there."""
        if view := self._candidates.get(site):
            view.report(at_ms - view.rtt_ms / 2, in_flight, own)

    def rules(self, now_ms: float) -> ProxyRules:
        local = self._plan.site
        curves = {view.name: self._curve_of_peer(view, now_ms) for view in self._peers}
        peers = sorted((view.name for view in self._peers if not view.quota), key=lambda site: curves[site].floor_ms)
        rivals = (local,) * bool(self._local and not self._local.quota) + tuple(peers[:MAX_RIVALS])
        curves[local] = _fit(self._backends.cost_at, self._plan.targets[local].model.curve.concurrency)
        # Relief's prices go into the margin, where they do no harm to the shares if no daemon renews them.
        relief_ms = self._margin_ms + 2 * max(abs(self._relief.price_ms(site)) for site in self._plan.fractions)
        margin_ms = {"adaptive": 0.0, "relieved": relief_ms, "exact": math.inf}[self.mode]
        self._rules = ProxyRules(self._stay_below, margin_ms, curves, rivals)
        return self._rules

    def site_for(self, probe: PairedProbe[str], ejected: Collection[str]) -> str | None:
        """The site for a forced pick that is one of outlier detection's probes, or None if there is none."""
        if probe.at_suspect:
            return self.pick_for(probe, 0.0, 0, 1.0, (), ejected)
        curves, counts = self._rules.cost_curves, self._polls[-1][1]
        others = [site for site in self._candidates if site in curves and site != probe.suspect and site not in ejected]
        return min(others, key=lambda site: curves[site].at(counts.get(site, 0)), default=None)

    def _curve_of_peer(self, view: QueueView, now_ms: float) -> CostCurve:
        free = self._plan.targets[view.name].model.curve.concurrency - view.others_at(now_ms)[0]
        # Some of the proxy's requests are on their way there or back, so it takes more than that to fill the peer.
        full = max(0.0, free) * (1 + view.rtt_ms / view.service_ms)
        return _fit(lambda own: view.travel_ms + view.forecast(now_ms, own), full)


def _fit(cost_ms: Callable[[float], float], full: float) -> CostCurve:
    """Fits a convex cost by two lines: its chord up to half of `full`, and the line that it follows from `full` on."""
    floor_ms, full_ms = cost_ms(0), cost_ms(full)
    first_slope = max(0.0, cost_ms(full / 2) - floor_ms) / (full / 2) if full else 0.0
    added_slope = max(0.0, (cost_ms(2 * full + 2) - full_ms) / (full + 2) - first_slope)
    knee = full - (full_ms - floor_ms - first_slope * full) / added_slope if added_slope else full
    return CostCurve(floor_ms, ((0.0, first_slope), (max(0.0, knee), added_slope)))
