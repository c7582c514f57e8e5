"""Chooses a site for each request: by the plan's shares, or where it adds the least delay now."""

import heapq
import math
import random
from collections.abc import Collection
from dataclasses import dataclass, replace
from coordinator.model.server import Model
from typing import Literal

from coordinator.routing.outliers import PairedProbe
from coordinator.routing.plan import Plan, Target
from coordinator.routing.queue_view import QueueView
from coordinator.routing.relay_gain import RelayGain
from coordinator.routing.round_robin import RoundRobin

import os
TILT=float(os.environ.get("TILT",.075)); ALIKE=int(os.environ.get("ALIKE",1))
CHEAPEST_CANDIDATES = 12
MAX_ROW_CANDIDATES = 32
RELIEF_SERVICE_TIMES = 2.0
"""A planned site that is dearer than the best by more than this is passed over."""
RELIEF_SHARE = 0.02
RELIEF_REQUESTS = 256
MOST_STIFFNESS = 5.0
"""Steady traffic should keep to its shares. So once that share of so many requests is diverted, the margin widens."""
STEADY_DISPERSION = 2.0
"""Arrivals with a greater `burstiness` come in bursts, of which the plan knows nothing."""
FRESH_MS = 5.0
"""A planned peer that needed no relief is not looked at again for this long, unless our load there jumps."""
PATIENCE = 2.0
"""A home that gets nothing for so many times the time that a request should take there is tried, ever more rarely."""

Mode = Literal["adaptive", "relieved", "exact"]
"""The last two are `routing = "fractions"`, with and without `relief`."""


@dataclass(slots=True)
class RelayedRequest:
    """A request that is at a peer."""

    view: QueueView
    left_ms: float
    cost: float
    there_ms: float = 0.0
    home_ms: float = 0.0
    """The time that the curves give it there, and at home."""


class Router:
    """Looks at the own site, the sites in the row and the few cheapest others, whatever the cluster's size.

    `now_ms` is on any steady clock, and `in_flight` is the number of requests at the own site.
    """

    def __init__(self, mode: Mode, plan: Plan, rng: random.Random) -> None:
        self.mode = mode
        self._by_plan = RoundRobin(rng)
        self._views: dict[str, QueueView] = {}
        self._relay_gain = RelayGain()
        self._work = self._diverted = self._home_at_ms = 0.0
        self._patience = PATIENCE
        self.follow(plan)

    def follow(self, plan: Plan) -> None:
        """Take a new plan. Credits and counts survive."""
        self._by_plan.follow(plan)
        candidates, home_model = _alike(_candidates(plan)), plan.targets[plan.site].model
        load = sum(target.load for target in candidates.values())
        use = load / (sum(target.model.capacity for target in candidates.values()) or math.inf)
        # In a burst, neither the plan nor a forecast says what a request will meet.
        steady = plan.burstiness < STEADY_DISPERSION
        # A sharp knee is a site's own. A gradual one may be its part in a wait that all sites share.
        self._testing_relay_gain = steady and any(each.model.batching for each in candidates.values())
        travel_weight = self._relay_gain.travel_weight if self._testing_relay_gain else 1.0
        # The way between two sites is at most the way through here.
        leeway_ms = 2 * steady * sum(each.travel_ms for each in candidates.values()) / max(1, len(candidates))
        size = sum(each.model.curve.concurrency for each in candidates.values())
        fullness = (sum(each.in_flight for each in candidates.values()) + len(candidates)) / (size or 1)
        tilt_ms = TILT * home_model.usual_ms / (fullness or 1)
        known, self._plan, self._targets = self._views, plan, plan.targets
        self._views = {site: view for site, view in known.items() if view.outstanding}
        self._open: dict[str, QueueView] = {}
        for site, target in candidates.items():
            view = self._views[site] = self._open[site] = known.get(site) or QueueView(site)
            share = plan.fractions.get(site, 0.0)
            care = min(1.0, plan.demand * share / target.load) if plan.selfish and target.load else 1.0
            view.follow(target, home_model, use, leeway_ms, care, at_home=site == plan.site, tilt_ms=tilt_ms)
            view.way_ms = view.rtt_ms * travel_weight + target.surcharge_ms
            view.quota = share if target.limited else 0.0
            if not view.quota:
                view.due_at_work = -math.inf
        self._home = home = self._open.get(plan.site)
        self._any_home = home or QueueView(plan.site)
        """For the choice among its backends, even while the site gets none of our requests."""
        if home is None:
            self._any_home.follow(plan.targets[plan.site], home_model, use, leeway_ms, 1.0, at_home=True, tilt_ms=0.0)
        self._peers = sorted((view for view in self._open.values() if view is not home), key=lambda view: view.way_ms)
        self._quickest_ms = min((view.idle_ms for view in self._peers), default=math.inf)
        self._usual_share = home_model.usual_ms / home_model.alone_ms
        # The plan knows nothing of bursts, nor that the load may be a few slow requests among many quick ones.
        doubt = max(plan.burstiness / STEADY_DISPERSION, 1 / self._usual_share) ** 2 * travel_weight
        self._relief_ms = RELIEF_SERVICE_TIMES * home_model.usual_ms / doubt
        self._stay_below = 0 if home is None or home.quota else self._first_doubt(home, plan)

    def _first_doubt(self, home: QueueView, plan: Plan) -> int:
        """The fewest requests at home at which an idle peer might get the next one."""
        rival_ms = min((view.way_ms + view.idle_ms for view in self._peers), default=math.inf)
        if self.mode != "adaptive":
            if plan.fractions.keys() != {plan.site}:
                return 0
            rival_ms += self._relief_ms
        low, high = 0, 4 * plan.targets[plan.site].model.curve.concurrency if self._peers else 1 << 30
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if home.cost_at(middle) <= rival_ms else (low, middle)
        return low

    def pick(self, now_ms: float, in_flight: int, cost: float = 1.0, avoid: Collection[str] = ()) -> str | None:
        """None if every site is to be avoided."""
        home = self._home
        self._work += cost
        if home is not None and in_flight < self._stay_below and cost <= 1 and home.name not in avoid:
            self._home_at_ms, self._patience = now_ms, PATIENCE
            self._diverted *= 1 - 1 / RELIEF_REQUESTS
            return home.name
        if self.mode == "adaptive":
            best = self._cheapest(now_ms, in_flight, cost, avoid, math.inf)
            if best is None:
                return self._by_plan.pick(cost, avoid)
        else:
            planned = self._by_plan.pick(cost, avoid)
            if self.mode == "exact" or planned not in self._open:
                return planned
            best = self._open[planned]
            if now_ms < best.passed_until_ms and best.outstanding <= best.passed_with + best.passed_with // 4:
                self._diverted *= 1 - 1 / RELIEF_REQUESTS
                return planned
            planned_ms = best.way_ms + cost * (best.cost_at(in_flight) if best is home else best.forecast(now_ms))
            margin_ms = cost * self._relief_ms * min(MOST_STIFFNESS, max(1.0, (self._diverted / RELIEF_SHARE) ** 2))
            relief = self._cheapest(now_ms, in_flight, cost, avoid, planned_ms - margin_ms)
            self._diverted += ((relief is not None) - self._diverted) / RELIEF_REQUESTS
            if relief:
                best = relief
            elif best is not home and not best.quota:
                best.passed_until_ms, best.passed_with = now_ms + FRESH_MS, best.outstanding
        if best is home:
            self._home_at_ms, self._patience = now_ms, PATIENCE
        elif home and not home.quota and home.name not in avoid and self._is_overdue(home, now_ms, in_flight):
            return home.name
        return self._charge(best, cost)

    def _charge(self, view: QueueView, cost: float) -> str:
        if view.quota:
            spacing = cost / view.quota
            view.due_at_work = max(view.due_at_work, self._work - spacing) + spacing
        return view.name

    def _cheapest(
        self, now_ms: float, in_flight: int, cost: float, avoid: Collection[str], best_ms: float
    ) -> QueueView | None:
        """The cheapest site, if any costs less than `best_ms`."""
        home, best, work = self._home, None, self._work
        if home and home.is_open(work, avoid) and (total_ms := cost * home.cost_at(in_flight)) < best_ms:
            best, best_ms = home, total_ms
        least_ms = cost * self._quickest_ms
        for view in self._peers:
            if view.way_ms + least_ms >= best_ms:
                break
            if view.is_open(work, avoid) and (total_ms := view.way_ms + cost * view.forecast(now_ms)) < best_ms:
                best, best_ms = view, total_ms
        return best

    def _is_overdue(self, home: QueueView, now_ms: float, in_flight: int) -> bool:
        """What stays at home far longer than the curve allows may be no queue, and only a request can tell."""
        if now_ms - self._home_at_ms <= self._patience * self._usual_share * home.time_at(in_flight):
            return False
        self._home_at_ms, self._patience = now_ms, 2 * self._patience
        return True

    def pick_for(
        self,
        probe: PairedProbe[str],
        now_ms: float,
        in_flight: int,
        cost: float,
        avoid: Collection[str],
        ejected: Collection[str],
    ) -> str | None:
        """The site for a request that is part of a trial, or None if the trial cannot be held."""
        suspect = probe.suspect
        if not probe.at_suspect:
            return self.pick(now_ms, in_flight, cost, {suspect, *avoid, *ejected})
        usable = suspect in self._open or (suspect in ejected and suspect in self._targets)
        return suspect if usable and suspect not in avoid else None

    def may_use(self, site: str) -> bool:
        return site in self._targets and (site != self._plan.site or self._plan.local_is_open)

    def better_than(
        self, site: str, level: int, worth_ms: float, now_ms: float, in_flight: int, cost: float, avoid: Collection[str]
    ) -> str | None:
        """The cheapest site, if it saves more than `worth_ms` against a request's usual one.

        At home the request would meet `level` requests, which is not `in_flight` if it keeps to one backend.
        """
        self._work += cost
        if (view := self._open.get(site)) is None:
            there_ms = self._targets[site].travel_ms + cost * self._targets[site].price_ms
        else:
            there_ms = view.way_ms + cost * (view.cost_at(level) if view is self._home else view.forecast(now_ms))
        best = self._cheapest(now_ms, in_flight, cost, avoid, there_ms - worth_ms)
        return self._charge(best, cost) if best else None

    def local_saving(self, level: int, lower_level: int) -> float:
        """In ms for a unit of work."""
        return self._any_home.cost_at(level) - self._any_home.cost_at(lower_level)

    def pick_nearest(self, avoid: Collection[str]) -> str | None:
        """For a request that is no load, and so has no reason to travel."""
        usable = (view.name for view in (self._home, *self._peers) if view and view.name not in avoid)
        return next(usable, None) or self._by_plan.pick(0.0, avoid)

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

    def depart(self, site: str, now_ms: float, in_flight: int, cost: float = 1.0) -> RelayedRequest | None:
        """A request leaves for a peer. The result is to be passed to `arrive`, once."""
        if (view := self._views.get(site)) is None:
            return None
        trip = RelayedRequest(view, now_ms, cost)
        if self._home and self._testing_relay_gain:
            trip.there_ms, trip.home_ms = (
                view.time_at(view.in_flight_at(now_ms)),
                self._home.time_at((in_flight + self._home.usual) / 2),
            )
        view.depart(now_ms)
        return trip

    def hear(self, trip: RelayedRequest, now_ms: float, in_flight: int) -> None:
        """The peer's answer has just begun, and says that `in_flight` other requests are there."""
        trip.view.report(in_flight, now_ms - trip.view.rtt_ms / 2, left_out=1)

    def arrive(self, trip: RelayedRequest, now_ms: float, served: bool) -> None:
        """The request has ended, or no longer keeps a backend busy."""
        trip.view.arrive(now_ms)
        if served and trip.home_ms:
            self._relay_gain.note((now_ms - trip.left_ms - trip.view.rtt_ms) / trip.cost, trip.there_ms, trip.home_ms)


def _alike(targets: dict[str, Target]) -> dict[str, Target]:
    sizes = [each.model.curve.concurrency for each in targets.values() if each.model.guessed or ALIKE == 2]
    if not sizes or not ALIKE:
        return targets
    def resized(each: Target) -> Target:
        model = each.model
        if not model.guessed or model.curve.concurrency == max(sizes):
            return each
        curve = model.curve._replace(concurrency=max(sizes))
        return replace(each, model=Model.of(model.alone_ms, curve, model.window_ms, model.error, model.typical_ms))
    return {site: resized(each) for site, each in targets.items()}


def _candidates(plan: Plan) -> dict[str, Target]:
    targets, shares = plan.targets, plan.fractions
    ranked = [(each.travel_ms + each.price_ms, site) for site, each in targets.items() if not each.limited]
    sites = [site for _, site in heapq.nsmallest(CHEAPEST_CANDIDATES, ranked)]
    sites += heapq.nlargest(MAX_ROW_CANDIDATES, shares, key=shares.__getitem__)
    if not targets[plan.site].limited:
        sites.append(plan.site)
    return {site: targets[site] for site in sites if site in targets}
