"""`routing = "adaptive"`: each request goes where it adds the least delay, given the queues of the moment."""

import heapq
import math
import random
from collections.abc import Collection

from coordinator.routing.arrival_cost import arrival_cost_at
from coordinator.routing.plan import Plan, Target
from coordinator.routing.queue_view import QueueView
from coordinator.routing.round_robin import RoundRobin
from coordinator.routing.steady_prices import steady_prices

CHEAPEST_CANDIDATES = 12
MAX_ROW_CANDIDATES = 32
QUOTA_BURST = 2.0
"""The requests that a limited site may get in a row, when it has had less than its share."""


class AdaptiveRouter:
    """Chooses among the own site, the sites in the row and the few cheapest others, whatever the cluster's size."""

    def __init__(self, rng: random.Random) -> None:
        self._by_plan = RoundRobin(rng)
        self._views: dict[str, QueueView] = {}
        self._home: QueueView | None = None
        self._peers: list[QueueView] = []
        """Nearest first."""
        self._quickest_ms = math.inf
        self._stay_below = 0
        self._work = 0.0

    def follow(self, plan: Plan) -> None:
        self._by_plan.follow(plan)
        candidates = _candidates(plan)
        prices = steady_prices(plan, candidates)
        # The mean time left of a request in service: all of a service time for exponential work, half for constant.
        residue = (1 + min(plan.dispersion, 1.0)) / 2
        self._views = {site: self._views.get(site) or QueueView(site) for site in candidates}
        for site, target in candidates.items():
            view, share = self._views[site], plan.fractions.get(site, 0.0)
            view.rtt_ms, view.service_ms, view.planned_rate = target.rtt_ms, target.service_ms, plan.demand * share
            view.memory_ms, view.wait_ms = target.service_ms * residue, target.service_ms * math.sqrt(residue)
            care = min(1.0, view.planned_rate / target.load) if plan.selfish and target.load else 1.0
            view.table = arrival_cost_at(target.concurrency, prices[site] / target.service_ms, care)
            view.quota, view.fresh_until_ms = share if target.limited else 0.0, -math.inf
            if not view.quota:
                view.due_at_work = -math.inf
            view.report(target.present, target.reported_at_ms)
        self._home = home = self._views.get(plan.site)
        self._peers = sorted((view for view in self._views.values() if view is not home), key=lambda view: view.rtt_ms)
        self._quickest_ms = min((view.service_ms for view in self._peers), default=math.inf)
        self._stay_below = 0 if home is None or home.quota else self._first_doubt(home)

    def _first_doubt(self, home: QueueView) -> int:
        """The fewest requests at home at which an idle peer might be cheaper."""
        rival_ms = min((view.rtt_ms + view.service_ms for view in self._peers), default=math.inf)
        low, high = 0, 4 * home.table.concurrency if self._peers else 1 << 40
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if home.cost_at(middle) <= rival_ms else (low, middle)
        return low

    def pick(self, now_ms: float, present: int, cost: float = 1.0, avoid: Collection[str] = ()) -> str | None:
        work = self._work = self._work + cost
        home, best, best_ms = self._home, None, math.inf
        if home is not None and home.name not in avoid:
            if present < self._stay_below and cost <= 1:
                return home.name
            if home.due_at_work <= work:
                best, best_ms = home, cost * home.cost_at(present)
        least_ms = cost * self._quickest_ms
        for view in self._peers:
            if view.rtt_ms + least_ms >= best_ms:
                break
            if now_ms >= view.fresh_until_ms:
                view.forecast(now_ms)
            total_ms = view.rtt_ms + cost * view.cost_ms
            if total_ms < best_ms and view.due_at_work <= work and view.name not in avoid:
                best, best_ms = view, total_ms
        if best is None:
            return self._by_plan.pick(now_ms, present, cost, avoid)
        if best.quota:
            spacing = cost / best.quota
            best.due_at_work = max(best.due_at_work, work - (QUOTA_BURST - 1) * spacing) + spacing
        if best is not home:
            best.send(now_ms)
        return best.name

    def pick_distinct(
        self, now_ms: float, present: int, copies: int, cost: float = 1.0, avoid: Collection[str] = ()
    ) -> list[str]:
        chosen: list[str] = []
        while len(chosen) < copies and (site := self.pick(now_ms, present, cost, (*avoid, *chosen))) is not None:
            chosen.append(site)
        return chosen

    def hear(self, site: str, now_ms: float, present: int) -> None:
        if view := self._views.get(site):
            view.report(present, now_ms - view.rtt_ms / 2)


def _candidates(plan: Plan) -> dict[str, Target]:
    targets, shares = plan.targets, plan.fractions
    ranked = [(each.rtt_ms + each.price_ms, site) for site, each in targets.items() if not each.limited]
    sites = [site for _, site in heapq.nsmallest(CHEAPEST_CANDIDATES, ranked)]
    sites += heapq.nlargest(MAX_ROW_CANDIDATES, shares, key=shares.__getitem__)
    if not targets[plan.site].limited:
        sites.append(plan.site)
    return {site: targets[site] for site in sites if site in targets}
