"""Chooses a site for each request. The *plan* gives the share of this site's requests that should run at each site.

    exact      follows the plan by weighted round robin (`round_robin.py`).
    adaptive   takes the site with the least travel plus expected cost (`queue_view.py`).
    relieved   takes the planned site, unless another costs less by a margin (`relief.py`).

The *candidates* are the local site, the largest shares of the plan and the cheapest few other sites, so the work for a
request does not grow with the cluster. Times are in ms. `in_flight` is the number of requests at the local site, and
`cost` is a request's units of work.
"""

import heapq
import math
import random
from bisect import bisect
from collections.abc import Collection
from statistics import fmean
from typing import Literal

from coordinator.routing.outliers import PairedProbe
from coordinator.routing.plan import Plan, Target
from coordinator.routing.queue_view import Pricing, QueueView
from coordinator.routing.relief import Relief
from coordinator.routing.round_robin import RoundRobin

CHEAPEST_CANDIDATES = 12
MAX_PLANNED_CANDIDATES = 32
LEAST_OUTSTANDING_WEIGHT = 0.15
"""A site that has as many requests in flight for its size as the average site costs this share of a request's time.

Where travel is short beside the work, routing is thus least outstanding requests until the model finds a queue.
"""
FEW_REQUESTS = 12
"""Added to that average, since among so few requests a difference of one or two is chance."""
MAX_STEADY_BURSTINESS = 2.0
"""Arrivals with a greater index of dispersion come in bursts, of which the planned loads say nothing."""
MIN_RELIEF, RELIEF_TRAVELS = 0.1, 2.0
"""A request leaves its planned site only to save this share of its time, plus this many times the mean travel."""

Mode = Literal["adaptive", "relieved", "exact"]
"""The last two are `routing = "fractions"`, with and without `relief`."""


class Router:
    def __init__(self, mode: Mode, plan: Plan, rng: random.Random) -> None:
        self.mode = mode
        self._by_plan, self._relief = RoundRobin(rng), Relief()
        self._views: dict[str, QueueView] = {}
        """The candidates, and any other peer that still has requests from here."""
        self._work = 0.0
        self.follow(plan)

    def follow(self, plan: Plan) -> None:
        """Takes a new plan. The counts of requests carry over."""
        targets, local = _candidates(plan), plan.targets[plan.site]
        travel_ms = fmean(target.travel_ms for target in targets.values()) if targets else 0.0
        pricing = _pricing(plan, list(targets.values()) or [local], travel_ms)
        known, self._plan = self._views, plan
        self._candidates = {site: known.get(site) or QueueView(site) for site in targets}
        self._views = {site: view for site, view in known.items() if view.outstanding} | self._candidates
        for site, target in targets.items():
            view, share = self._candidates[site], plan.fractions.get(site, 0.0)
            altruism = min(1.0, plan.demand * share / target.load) if plan.selfish and target.load else 1.0
            view.follow(target, pricing, altruism, site == plan.site)
            view.report(target.reported_at_ms, target.in_flight, self._own_at(view, target.reported_at_ms))
            view.quota = share if target.limited else 0.0
            if not view.quota:
                view.due_at_work = -math.inf
        self._local, self._local_workers = self._candidates.get(plan.site), local.model.curve.concurrency
        self._backends = self._local or QueueView(plan.site)
        """The local site's costs, which affinity needs even while the site is no candidate."""
        if not self._local:
            self._backends.follow(local, pricing, 1.0, is_local=True)
        peers = (view for view in self._candidates.values() if view is not self._local)
        self._peers = sorted(peers, key=lambda view: view.travel_ms + view.idle_ms)

        self._by_plan.follow(plan)
        unsteadiness = max(1.0, plan.burstiness / MAX_STEADY_BURSTINESS)
        self._relief.follow(plan.fractions, local.model.usual_ms + travel_ms, plan.noise * unsteadiness)
        # Relief is for queues. The margin keeps a request at an idle planned site, however far that is.
        idle_ms = {site: view.travel_ms + view.idle_ms for site, view in self._candidates.items()}
        dearest_ms = max((idle_ms[site] for site in plan.fractions if site in idle_ms), default=0.0)
        self._margin_ms = max(0.0, dearest_ms - min(idle_ms.values(), default=0.0))
        self._margin_ms += MIN_RELIEF * local.model.usual_ms + RELIEF_TRAVELS * travel_ms / unsteadiness
        self._stay_below = self._fewest_to_leave()

    def _own_at(self, view: QueueView, at_ms: float) -> int:
        return view.own_at(at_ms)

    def _fewest_to_leave(self) -> int:
        """The fewest local requests in flight at which an idle peer might get the next one."""
        plan, local = self._plan, self._local
        if not local or local.quota or (self.mode != "adaptive" and plan.fractions.keys() != {plan.site}):
            return 0
        if not self._peers or self.mode == "exact":
            return 1 << 30
        rival_ms = self._peers[0].travel_ms + self._peers[0].idle_ms + self._margin_ms * (self.mode == "relieved")
        return bisect(range(4 * self._local_workers), rival_ms, key=local.cost_at)

    def pick(self, now_ms: float, in_flight: int, cost: float = 1.0, avoid: Collection[str] = ()) -> str | None:
        """None if every site is to be avoided."""
        self._work += cost
        if in_flight < self._stay_below and cost <= 1 and self._plan.site not in avoid:
            self._relief.count(self._plan.site, cost)
            return self._plan.site
        if self.mode == "adaptive":
            best = self._cheapest(now_ms, in_flight, cost, avoid, math.inf)
            return self._charge(best, cost) if best else self._by_plan.pick(cost, avoid)
        site = self._by_plan.pick(cost, avoid)
        if self.mode == "exact" or site not in self._candidates:
            return site
        planned = self._candidates[site]
        if planned.is_roomy() or len(self._candidates) == 1:
            return self._charge(planned, cost)
        to_beat_ms = self._total_ms(planned, now_ms, in_flight, cost)
        to_beat_ms += cost * (self._relief.price_ms(planned.name) - self._margin_ms)
        return self._charge(self._cheapest(now_ms, in_flight, cost, avoid, to_beat_ms, self._relief) or planned, cost)

    def _charge(self, view: QueueView, cost: float) -> str:
        self._relief.count(view.name, cost)
        if view.quota:
            spacing = cost / view.quota
            view.due_at_work = max(view.due_at_work, self._work - spacing) + spacing
        return view.name

    def _total_ms(self, view: QueueView, now_ms: float, in_flight: int, cost: float) -> float:
        if view is self._local:
            return cost * view.cost_at(in_flight)
        return view.travel_ms + cost * view.forecast(now_ms, view.outstanding)

    def _cheapest(
        self,
        now_ms: float,
        in_flight: int,
        cost: float,
        avoid: Collection[str],
        to_beat_ms: float,
        relief: Relief | None = None,
    ) -> QueueView | None:
        """The cheapest candidate, if any costs less than `to_beat_ms`."""
        best = None
        for view in (self._local, *self._peers) if self._local else self._peers:
            price_ms = cost * relief.price_ms(view.name) if relief else 0.0
            may_win = price_ms + view.travel_ms + cost * view.idle_ms < to_beat_ms and view.is_open(self._work, avoid)
            if may_win and (total_ms := price_ms + self._total_ms(view, now_ms, in_flight, cost)) < to_beat_ms:
                best, to_beat_ms = view, total_ms
        return best

    def pick_for(
        self,
        probe: PairedProbe[str],
        now_ms: float,
        in_flight: int,
        cost: float,
        avoid: Collection[str],
        ejected: Collection[str],
    ) -> str | None:
        """The site for a request that is one of outlier detection's probes, or None if it has nowhere to go."""
        suspect = probe.suspect
        if not probe.at_suspect:
            return self.pick(now_ms, in_flight, cost, {suspect, *avoid, *ejected})
        is_usable = suspect in self._candidates or (suspect in ejected and suspect in self._plan.targets)
        return suspect if is_usable and suspect not in avoid else None

    def pick_nearest(self, avoid: Collection[str]) -> str | None:
        """For a request that is no load, and so has no reason to travel."""
        usable = (view for view in (self._local, *self._peers) if view and view.name not in avoid)
        nearest = min(usable, key=lambda view: view.travel_ms, default=None)
        return nearest.name if nearest else self._by_plan.pick(0.0, avoid)

    def pick_distinct(
        self, now_ms: float, in_flight: int, copies: int, cost: float = 1.0, avoid: Collection[str] = ()
    ) -> list[str]:
        """Up to `copies` different sites for one replicated request."""
        if self.mode != "adaptive":
            return self._by_plan.pick_distinct(copies, avoid)
        chosen: list[str] = []
        while len(chosen) < copies and (site := self.pick(now_ms, in_flight, cost, (*avoid, *chosen))) is not None:
            chosen.append(site)
        return chosen

    def may_use(self, site: str) -> bool:
        return site in self._plan.targets and (site != self._plan.site or self._plan.local_is_open)

    def better_than(
        self, site: str, ahead: int, worth_ms: float, now_ms: float, in_flight: int, cost: float, avoid: Collection[str]
    ) -> str | None:
        """The cheapest site, if it saves more than `worth_ms` against `site`, where a request's affinity key is.

        If that is the local site, the request would meet `ahead` others, going by the backend that has its key.
        """
        self._work += cost
        target, view = self._plan.targets[site], self._candidates.get(site)
        there_ms = self._total_ms(view, now_ms, ahead, cost) if view else target.travel_ms + cost * target.price_ms
        best = self._cheapest(now_ms, in_flight, cost, avoid, there_ms - worth_ms)
        return self._charge(best, cost) if best else None

    def local_saving(self, in_flight: int, fewer: int) -> float:
        """What a unit of work saves by meeting `fewer` local requests."""
        return self._backends.cost_at(in_flight) - self._backends.cost_at(fewer)

    def depart(self, site: str, now_ms: float) -> QueueView | None:
        """A request leaves for a peer. The result, if any, must be told when the request has come back."""
        if view := self._views.get(site):
            view.depart(now_ms)
        return view

    def predict(self, view: QueueView, now_ms: float, in_flight: int) -> tuple[float, float] | None:
        """The times there and here of a request that has just left for a peer, if it should be quicker there."""
        if in_flight < self._local_workers:
            return None
        peer_ms, local_ms = (
            view.time_at(view.others_at(now_ms)[0] + view.outstanding - 1),
            self._backends.time_at(in_flight),
        )
        return (peer_ms, local_ms) if peer_ms < local_ms else None


def _candidates(plan: Plan) -> dict[str, Target]:
    targets, shares = plan.targets, plan.fractions
    ranked = [(each.travel_ms + each.price_ms, site) for site, each in targets.items() if not each.limited]
    sites = [site for _, site in heapq.nsmallest(CHEAPEST_CANDIDATES, ranked)]
    sites += heapq.nlargest(MAX_PLANNED_CANDIDATES, shares, key=shares.__getitem__)
    if not targets[plan.site].limited:
        sites.append(plan.site)
    return {site: targets[site] for site in sites if site in targets}


def _pricing(plan: Plan, targets: list[Target], mean_travel_ms: float) -> Pricing:
    local = plan.targets[plan.site].model
    utilisation = sum(target.load for target in targets) / sum(target.model.capacity for target in targets)
    workers = sum(target.model.curve.concurrency for target in targets)
    fullness = sum(target.in_flight + FEW_REQUESTS for target in targets) / workers
    # The travel between two peers is at most that by way of this site.
    leeway_ms = 2 * mean_travel_ms if plan.burstiness < MAX_STEADY_BURSTINESS else 0.0
    full_ms = LEAST_OUTSTANDING_WEIGHT * local.usual_ms / fullness
    service_ms = fmean(target.model.usual_ms for target in targets)
    return Pricing(local, utilisation, leeway_ms, full_ms, service_ms)
