"""The best response of a selfish site: the flows that minimise the delay of its own requests (the paper's Section V).

The site sends flow r_j to server j over round trip c_j. With l_j for the server's total load and F_j for its cost
(see `costs.py`), a request spends F_j(l_j) / l_j there on average, so the site minimises

    Σ_j r_j (F_j(l_j) / l_j + c_j)    subject to    Σ_j r_j = demand

The method is water-filling. At the minimum, every server in use has the same marginal cost to this site, the *level*,
and an unused server costs more even for its first request. Each server's flow rises with the level, so the search is
for the level at which the flows add up to the demand. The linear model has a closed form; queues need Newton's method.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from coordinator.model.arrays import Floats
from coordinator.model.costs import MIN_OFFERED_LOAD, Cost, LinearCost
from coordinator.model.roots import find_root, log_residual

LEVEL_TOLERANCE = 1e-12  # the relative precision of the level
DEMAND_TOLERANCE = 1e-11  # flows add up to the demand if they miss it by less than this share


def best_response(
    costs: Sequence[Cost], others: ArrayLike, round_trips: ArrayLike, demand: float, *, most: float = math.inf
) -> Floats:
    """Return the flow that a selfish site should send to each server, given `others`, everyone else's load there.

    An infinite round trip forbids a server, and `most` bounds the flow to any one. If too few servers are allowed for
    that bound, they share the demand equally.
    """
    others, round_trips = np.asarray(others, dtype=np.float64), np.asarray(round_trips, dtype=np.float64)
    flows = np.zeros(len(costs))
    if demand <= 0:
        return flows
    allowed = np.flatnonzero(np.isfinite(round_trips))
    if not allowed.size:
        raise ValueError("no server is allowed")
    demand, most = float(demand), float(min(most, demand))
    speeds = [cost.speed for cost in costs if isinstance(cost, LinearCost)]
    if most * allowed.size <= demand * (1 + DEMAND_TOLERANCE):
        flows[allowed] = demand / allowed.size
    elif len(speeds) == len(costs):
        flows = linear_best_response(np.array(speeds, dtype=np.float64), others, round_trips, demand, most)
    else:
        servers = [_Server(costs[j], max(float(others[j]), 0.0), float(round_trips[j]), most) for j in allowed.tolist()]
        flows[allowed] = _water_fill(servers, demand, most)
    return flows


def linear_best_response(speeds: Floats, others: Floats, round_trips: Floats, demand: float, most: float) -> Floats:
    """Water-filling in closed form, for servers of the linear model with speeds s_j.

    The marginal cost at j is c_j + others_j / 2s_j + r_j / s_j. So j is a vessel of width s_j, whose floor is at the
    first two terms, and the total flow is piecewise linear in the level. `most` bounds the flow to one server.
    """
    opens_at = round_trips + others / (2 * speeds)
    opens_at = opens_at - opens_at.min()
    # The total width grows at the level at which a server opens, and shrinks at the level at which it is full.
    breakpoints, width_changes = opens_at, speeds
    if most < demand:
        breakpoints = np.concatenate((opens_at, opens_at + most / speeds))
        width_changes = np.concatenate((speeds, -speeds))
    order = np.argsort(breakpoints)[: np.count_nonzero(np.isfinite(breakpoints))]
    breakpoints, widths = breakpoints[order], np.cumsum(width_changes[order])
    volumes = np.cumsum(widths[:-1] * (breakpoints[1:] - breakpoints[:-1]))
    last = int(np.searchsorted(volumes, demand * (1 - 1e-14)))
    missing = demand - (volumes[last - 1] if last else 0.0)
    level = breakpoints[last] + (missing / widths[last] if widths[last] > 0 else 0.0)
    flows: Floats = np.minimum(np.maximum((level - opens_at) * speeds, 0.0), most)
    flows *= demand / flows.sum()
    return flows


def _own_marginal(cost: Cost, others: float, own: float) -> tuple[float, float]:
    """Return the marginal cost of a server to the site whose flow there is `own`, and its derivative."""
    load = others + own
    total, price, slope = cost.curve(load)
    if load <= MIN_OFFERED_LOAD:
        return price, slope
    mean, share = total / load, own / load
    return mean + share * (price - mean), 2 * (1 - share) * (price - mean) / load + share * slope


class _Server:
    """The site's flow to one server as a function of the level: 0 up to `opens_at`, and `most` from `full_at`."""

    def __init__(self, cost: Cost, others: float, round_trip: float, most: float) -> None:
        self._cost, self._others, self._round_trip, self._most = cost, others, round_trip, most
        self._idle = round_trip + cost.price(0.0)
        self._last = most / 2  # the last root, from which the next search starts
        self._slope = 0.0
        self.opens_at = max(round_trip + _own_marginal(cost, others, 0.0)[0], self._idle)
        self.full_at = max(round_trip + _own_marginal(cost, others, most)[0], self.opens_at)

    def flow_at(self, level: float) -> tuple[float, float]:
        """Return the flow at this level, and its derivative by the level."""
        if level <= self.opens_at:
            return 0.0, 0.0
        if level >= self.full_at:
            return self._most, 0.0

        def residual(own: float) -> tuple[float, float]:
            marginal, self._slope = _own_marginal(self._cost, self._others, own)
            return log_residual(marginal + self._round_trip, self._slope, level, self._idle)

        self._last = find_root(residual, 0.0, self._most, self._last)
        return self._last, 1 / self._slope if self._slope > 0 else 0.0


def _water_fill(servers: list[_Server], demand: float, most: float) -> Floats:
    """Return the flows at the level at which they add up to `demand`, for any cost models."""
    # At the level `top`, enough servers are full to hold the whole demand.
    needed = math.ceil(demand / most - DEMAND_TOLERANCE)
    top = sorted(server.full_at for server in servers)[needed - 1] * (1 + 2 * LEVEL_TOLERANCE)
    # A lightly loaded queue's price is so flat that no floating-point level may hit the demand. The search therefore
    # keeps the closest flows that sum to less and to more than the demand, and the result is a blend of the two.
    under = np.zeros(len(servers))
    over = np.array([most if server.full_at <= top else 0.0 for server in servers])

    def surplus(level: float) -> tuple[float, float]:
        """Return total flow minus demand, and its derivative. Records the flows in `under` or `over`."""
        nonlocal under, over
        flows, growths = zip(*(server.flow_at(level) for server in servers), strict=True)
        extra = sum(flows) - demand
        if abs(extra) <= DEMAND_TOLERANCE * demand:
            under = over = np.array(flows)
            return 0.0, 0.0
        if extra < 0:
            under = np.array(flows)
        else:
            over = np.array(flows)
        return extra, sum(growths)

    # First bisect for the two consecutive opening levels, `base` and `ceiling`, that enclose the solution.
    breakpoints = sorted({server.opens_at for server in servers if server.opens_at < top})
    last = bisect_left(breakpoints, True, lo=1, key=lambda level: surplus(level)[0] >= 0) - 1
    base, ceiling = [*breakpoints, top][last : last + 2]
    min_height = LEVEL_TOLERANCE * (base or ceiling)

    # Then search between them on a logarithmic scale, because a queue takes most of its flow just after it opens.
    def surplus_above_base(log_height: float) -> tuple[float, float]:
        height = math.exp(log_height)
        extra, growth = surplus(base + height)
        close = growth > 0 and abs(extra) <= growth * LEVEL_TOLERANCE * (base + height)
        if close and extra:  # step just across the root, so that `under` and `over` are both close to it
            surplus(base + height - math.copysign(2 * LEVEL_TOLERANCE * (base + height), extra))
        return (0.0 if close else extra), growth * height

    if under is not over and base + min_height < ceiling and surplus(base + min_height)[0] < 0:
        high = math.log(ceiling - base)
        find_root(surplus_above_base, math.log(min_height), high, min(high, math.log(base or ceiling)))
    span = over.sum() - under.sum()
    blend = under + (over - under) * (min((demand - under.sum()) / span, 1.0) if span > 0 else 0.0)
    result: Floats = blend * (demand / blend.sum())
    return result
