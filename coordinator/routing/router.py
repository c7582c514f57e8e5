"""Chooses a site for each request: by the plan's shares, or where it adds the least delay now."""

import heapq
import math
import random
from collections.abc import Collection
from typing import Literal, NamedTuple

from coordinator.routing.blame import Trial
from coordinator.routing.plan import Plan, Target
from coordinator.routing.queue_view import QueueView
from coordinator.routing.round_robin import RoundRobin

CHEAPEST_CANDIDATES = 12
MAX_ROW_CANDIDATES = 32
RELIEF_SERVICE_TIMES = 2.0
"""A planned site that is dearer than the best by more than this is passed over."""
LEAST_USE, MOST_USE = 0.3, 0.7
"""Δ assumes the use of all candidates together, within these bounds. One site's own is too noisy near saturation."""
PATIENCE = 2.0
"""A home that gets nothing for so many times the time that a request should take there is tried, ever more rarely."""

Mode = Literal["adaptive", "relieved", "exact"]
"""The last two are `routing = "fractions"`, with and without `relief`."""


class Trip(NamedTuple):
    """A request that is at a peer."""

    view: QueueView


class Router:
    """Looks at the own site, the sites in the row and the few cheapest others, whatever the cluster's size.

    `now_ms` is on any steady clock, and `present` is the number of requests at the own site.
    """

    def __init__(self, mode: Mode, plan: Plan, rng: random.Random) -> None:
        self.mode = mode
        self._by_plan = RoundRobin(rng)
        self._views: dict[str, QueueView] = {}
        self._work = self._home_at_ms = 0.0
        self._patience = PATIENCE
        self.follow(plan)

    def follow(self, plan: Plan) -> None:
        """Take a new plan. Credits and counts survive."""
        self._by_plan.follow(plan)
        candidates, home_model = _candidates(plan), plan.targets[plan.site].model
        load = sum(target.load for target in candidates.values())
        use = load / (sum(target.model.capacity for target in candidates.values()) or math.inf)
        use = round(min(MOST_USE, max(LEAST_USE, use)), 1)
        known, self._targets = self._views, plan.targets
        self._views = {site: view for site, view in known.items() if view.outstanding}
        self._open: dict[str, QueueView] = {}
        for site, target in candidates.items():
            view = self._views[site] = self._open[site] = known.get(site) or QueueView(site)
            share = plan.fractions.get(site, 0.0)
            care = min(1.0, plan.demand * share / target.load) if plan.selfish and target.load else 1.0
            view.follow(target, home_model, use, care)
            view.quota = share if target.limited else 0.0
            if not view.quota:
                view.due_at_work = -math.inf
        self._home = home = self._open.get(plan.site)
        self._peers = sorted((view for view in self._open.values() if view is not home), key=lambda view: view.rtt_ms)
        self._quickest_ms = min((view.idle_ms for view in self._peers), default=math.inf)
        self._relief_ms = RELIEF_SERVICE_TIMES * home_model.alone_ms
        self._stay_below = 0 if home is None or home.quota else self._first_doubt(home, plan)

    def _first_doubt(self, home: QueueView, plan: Plan) -> int:
        """The fewest requests at home at which an idle peer might get the next one."""
        rival_ms = min((view.rtt_ms + view.idle_ms for view in self._peers), default=math.inf)
        if self.mode != "adaptive":
            if plan.fractions.keys() != {plan.site}:
                return 0
            rival_ms += self._relief_ms
        low, high = 0, 4 * plan.targets[plan.site].model.curve.concurrency if self._peers else 1 << 30
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if home.cost_at(middle) <= rival_ms else (low, middle)
        return low

    def pick(self, now_ms: float, present: int, cost: float = 1.0, avoid: Collection[str] = ()) -> str | None:
        """None if every site is to be avoided."""
        home = self._home
        self._work += cost
        if home is not None and present < self._stay_below and cost <= 1 and home.name not in avoid:
            self._home_at_ms, self._patience = now_ms, PATIENCE
            return home.name
        if self.mode == "adaptive":
            best = self._cheapest(now_ms, present, cost, avoid, math.inf)
            return self._take(best, now_ms, present, cost, avoid) if best else self._by_plan.pick(cost, avoid)
        planned = self._by_plan.pick(cost, avoid)
        if self.mode == "exact" or planned not in self._open:
            return planned
        view = self._open[planned]
        planned_ms = view.rtt_ms + cost * (view.cost_at(present) if view is home else view.forecast(now_ms)[1])
        if best := self._cheapest(now_ms, present, cost, avoid, planned_ms - cost * self._relief_ms):
            return self._take(best, now_ms, present, cost, avoid)
        if view is home:
            self._home_at_ms, self._patience = now_ms, PATIENCE
        return planned

    def _cheapest(
        self, now_ms: float, present: int, cost: float, avoid: Collection[str], best_ms: float
    ) -> QueueView | None:
        """The cheapest site, if any costs less than `best_ms`."""
        home, best, work = self._home, None, self._work
        if home and home.is_open(work, avoid) and (total_ms := cost * home.cost_at(present)) < best_ms:
            best, best_ms = home, total_ms
        least_ms = cost * self._quickest_ms
        for view in self._peers:
            if view.rtt_ms + least_ms >= best_ms:
                break
            if view.is_open(work, avoid) and (total_ms := view.rtt_ms + cost * view.forecast(now_ms)[1]) < best_ms:
                best, best_ms = view, total_ms
        return best

    def _take(self, view: QueueView, now_ms: float, present: int, cost: float, avoid: Collection[str]) -> str:
        home = self._home
        if view is home:
            self._home_at_ms, self._patience = now_ms, PATIENCE
        elif home and now_ms - self._home_at_ms > self._patience * home.time_at(present):
            # What stays at home far longer than the curve allows may be no queue, and only a request can tell.
            self._home_at_ms, self._patience = now_ms, 2 * self._patience
            if not home.quota and home.name not in avoid:
                return home.name
        if view.quota:
            spacing = cost / view.quota
            view.due_at_work = max(view.due_at_work, self._work - spacing) + spacing
        return view.name

    def pick_for(
        self,
        trial: Trial[str],
        now_ms: float,
        present: int,
        cost: float,
        avoid: Collection[str],
        blamed: Collection[str],
    ) -> str | None:
        """The site for a request that is part of a trial, or None if the trial cannot be held."""
        suspect = trial.suspect
        if not trial.at_suspect:
            return self.pick(now_ms, present, cost, {suspect, *avoid, *blamed})
        usable = suspect in self._open or (suspect in blamed and suspect in self._targets)
        return suspect if usable and suspect not in avoid else None

    def pick_nearest(self, avoid: Collection[str]) -> str | None:
        """For a request that is no load, and so has no reason to travel."""
        usable = (view.name for view in (self._home, *self._peers) if view and view.name not in avoid)
        return next(usable, None) or self._by_plan.pick(0.0, avoid)

    def pick_distinct(
        self, now_ms: float, present: int, copies: int, cost: float = 1.0, avoid: Collection[str] = ()
    ) -> list[str]:
        """Up to `copies` different sites for one replicated request."""
        if self.mode != "adaptive":
            return self._by_plan.pick_distinct(copies, avoid)
        chosen: list[str] = []
        while len(chosen) < copies and (site := self.pick(now_ms, present, cost, (*avoid, *chosen))) is not None:
            chosen.append(site)
        return chosen

    def depart(self, site: str, now_ms: float, present: int) -> Trip | None:
        """A request leaves for a peer. The result is to be passed to `arrive`, once."""
        if (view := self._views.get(site)) is None:
            return None
        view.depart(now_ms)
        return Trip(view)

    def hear(self, trip: Trip, now_ms: float, present: int) -> None:
        """The peer's answer has just begun, and says that `present` other requests are there."""
        trip.view.report(present, now_ms - trip.view.rtt_ms / 2, left_out=1)

    def arrive(self, trip: Trip, now_ms: float, served: bool) -> None:
        """The request has ended, or no longer keeps a backend busy."""
        trip.view.outstanding -= 1


def _candidates(plan: Plan) -> dict[str, Target]:
    targets, shares = plan.targets, plan.fractions
    ranked = [(each.rtt_ms + each.price_ms, site) for site, each in targets.items() if not each.limited]
    sites = [site for _, site in heapq.nsmallest(CHEAPEST_CANDIDATES, ranked)]
    sites += heapq.nlargest(MAX_ROW_CANDIDATES, shares, key=shares.__getitem__)
    if not targets[plan.site].limited:
        sites.append(plan.site)
    return {site: targets[site] for site in sites if site in targets}
