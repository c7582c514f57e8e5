"""Routing for a proxy that counts its own requests at each site, and is told everything else a few times a second.

The proxy gets a tariff for each site: a floor, and caps on its own requests there, beyond which the price rises.
A cap is no wall. A group of requests fills every cap at once, and the slopes then spread the rest as the sites can
clear it. So tariffs that nobody renews still never hold or refuse a request.
"""

import math
import random
from collections import deque
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from coordinator.routing.outliers import PairedProbe
from coordinator.routing.plan import Plan
from coordinator.routing.queue_view import QueueView
from coordinator.routing.router import (
    MOST_STIFFNESS,
    PATIENCE,
    RELIEF_REQUESTS,
    RELIEF_SHARE,
    Mode,
    Router,
)

MAX_RIVALS = 8
"""The peers that a request may go to beside its planned site."""
REMEMBERED_POLLS = 64


class CostCurve(NamedTuple):
    floor_ms: float
    caps: tuple[tuple[float, float], ...] = ()
    """A number of requests, and the ms that each one beyond it adds."""

    def at(self, requests: int) -> float:
        return self.floor_ms + sum(slope_ms * max(0.0, requests - cap) for cap, slope_ms in self.caps)


class Caps(NamedTuple):
    stay_below: int
    """With fewer at home, a request stays there."""
    margin_ms: float
    """A request leaves its planned site only to save more than this."""
    cost_curves: Mapping[str, CostCurve]
    rivals: tuple[str, ...]
    """The sites that may get more than their share: home if it may, and then peers by their floors."""

    def choose(self, home: str, planned: str, counts: Mapping[str, int]) -> str:
        """What the proxy does. `counts` has everybody's requests for `home`, and the own ones for a peer."""
        if counts[home] < self.stay_below:
            return home
        best, best_ms = planned, self.cost_curves.get(planned, CostCurve(0.0)).at(counts[planned]) - self.margin_ms
        for site in self.rivals:
            if (price_ms := self.cost_curves[site].at(counts[site])) < best_ms:
                best, best_ms = site, price_ms
        return best


class _Poll(NamedTuple):
    at_ms: float
    counts: Mapping[str, int]


class CapSetter(Router):
    """The router's own view of each site, as tariffs."""

    def __init__(self, mode: Mode, plan: Plan, rng: random.Random) -> None:
        self._polls: deque[_Poll] = deque(maxlen=REMEMBERED_POLLS)
        self._home_is_due = False
        self._caps = Caps(0, 0.0, {}, ())
        super().__init__(mode, plan, rng)

    def follow(self, plan: Plan) -> None:
        for site, view in self._views.items():
            # What is left of a report, once the own requests of its time are taken out, is the others'.
            view.outstanding = self._counted(site, plan.targets[site].reported_at_ms) if site in plan.targets else 0
        super().follow(plan)

    def count(self, now_ms: float, counts: Mapping[str, int], stayed: int, relayed: int) -> None:
        """The proxy holds `counts`, as for `Caps.choose`. So many own requests have come since the last call."""
        self._polls.append(_Poll(now_ms, counts))
        home = self._home
        if stayed > 0 or not counts[self._plan.site]:
            if not (stayed > 0 and self._home_is_due):
                self._home_at_ms, self._patience = now_ms, PATIENCE
            self._home_is_due = False
        elif relayed and home and not home.quota and self.mode != "exact":
            self._home_is_due |= self._is_overdue(home, now_ms, counts[home.name])

    def hear_of(self, site: str, at_ms: float, in_flight: int, own: int) -> None:
        """An answer has come from `site` at `at_ms`. It had `in_flight` other requests, and `own` others were out."""
        if view := self._open.get(site):
            view.outstanding = own
            view.report(in_flight, at_ms - view.rtt_ms / 2)

    def served(self, site: str, left_ms: float, took_ms: float, diverted: bool) -> None:
        """One of a sample of the requests."""
        self._diverted += (diverted - self._diverted) / RELIEF_REQUESTS
        view, home = self._open.get(site), self._home
        if self._testing_relay_gain and view and home and view is not home:
            view.outstanding = self._counted(site, left_ms)
            home_ms = home.time_at((self._counted(home.name, left_ms) + home.usual) / 2)
            self._relay_gain.note(took_ms - view.rtt_ms, view.time_at(view.in_flight_at(left_ms)), home_ms)

    def caps(self, now_ms: float) -> Caps:
        home = self._any_home
        cost_curves = {view.name: self._cost_curve_of(view, now_ms) for view in self._peers}
        peers = sorted(
            (view.name for view in self._peers if not view.quota), key=lambda site: cost_curves[site].floor_ms
        )
        rivals = (home.name,) * bool(self._home and not home.quota) + tuple(peers[:MAX_RIVALS])
        cost_curves[home.name] = _cost_curve(home.cost_at, self._plan.targets[home.name].model.curve.concurrency)
        stiffness = min(MOST_STIFFNESS, max(1.0, (self._diverted / RELIEF_SHARE) ** 2))
        margin_ms = {"adaptive": 0.0, "relieved": self._relief_ms * stiffness, "exact": math.inf}[self.mode]
        stay_below = self._stay_below
        if self._home_is_due and home.name in rivals:
            stay_below = max(stay_below, self._counted(home.name, now_ms) + 1)
        self._caps = Caps(stay_below, margin_ms, cost_curves, rivals)
        return self._caps

    def site_for(self, probe: PairedProbe[str], ejected: Collection[str]) -> str | None:
        """For a ticket. None if the trial cannot be held."""
        if probe.at_suspect:
            return self.pick_for(probe, 0.0, 0, 1.0, (), ejected)
        caps, counts = self._caps, self._polls[-1].counts if self._polls else {}
        others = [
            site for site in self._open if site in caps.cost_curves and site != probe.suspect and site not in ejected
        ]
        return min(others, key=lambda site: caps.cost_curves[site].at(counts.get(site, 0)), default=None)

    def _cost_curve_of(self, view: QueueView, now_ms: float) -> CostCurve:
        def price_ms(own: float) -> float:
            view.outstanding = own  # type: ignore[assignment]  # a cap may lie between whole numbers
            return view.way_ms + view.forecast(now_ms)

        view.outstanding = 0
        others, workers = view.in_flight_at(now_ms), self._plan.targets[view.name].model.curve.concurrency
        # Some of the own requests are on their way there or back.
        room = max(0.0, workers - others) * (1 + view.rtt_ms / view.service_ms)
        return _cost_curve(price_ms, room)

    def _counted(self, site: str, at_ms: float) -> int:
        poll = min(self._polls, key=lambda poll: abs(poll.at_ms - at_ms), default=None)
        return poll.counts.get(site, 0) if poll else 0


def _cost_curve(price_ms: Callable[[float], float], full: float) -> CostCurve:
    """Three straight pieces for a convex price, which is straight itself from `full` on."""
    floor_ms, full_ms = price_ms(0), price_ms(full)
    last_slope = (price_ms(2 * full + 2) - full_ms) / (full + 2)
    if not full or full_ms <= floor_ms:
        return CostCurve(floor_ms, ((full, last_slope),))
    # A queue fluctuates by about its root, so that is how early the price starts to rise.
    step = min(full, math.sqrt(full))
    slope = max((full_ms - price_ms(full - step)) / step, (full_ms - floor_ms) / full)
    return CostCurve(floor_ms, ((full - (full_ms - floor_ms) / slope, slope), (full, max(0.0, last_slope - slope))))
