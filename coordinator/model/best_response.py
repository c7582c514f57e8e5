"""A selfish origin's best row: water-filling on its own cost, Σ_j r_j (F_j(l_j) / l_j + c_j)."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from coordinator.model.arrays import Floats
from coordinator.model.costs import Cost, LinearCost, log_miss
from coordinator.model.roots import rising_root

LEVEL_TOLERANCE = 1e-12
DEMAND_TOLERANCE = 1e-11


def best_response(
    costs: Sequence[Cost], others: ArrayLike, round_trips: ArrayLike, demand: float, *, most: float = math.inf
) -> Floats:
    """The origin's load r_ij at each server, given everyone else's load there.

    An infinite round trip forbids a server, and `most` bounds the load at any one. Where too few servers are allowed
    for that bound, they share the demand equally.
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
        flows = linear_response(np.array(speeds, dtype=np.float64), others, round_trips, demand, most)
    else:
        offers = [_Offer(costs[j], max(float(others[j]), 0.0), float(round_trips[j]), most) for j in allowed.tolist()]
        flows[allowed] = _fill(offers, demand, most)
    return flows


def linear_response(speeds: Floats, others: Floats, round_trips: Floats, demand: float, most: float) -> Floats:
    """The paper's model in closed form: the marginal cost at j is c_j + others_j / 2s_j + r_j / s_j."""
    opens = round_trips + others / (2 * speeds)
    opens = opens - opens.min()
    bends, changes = opens, speeds
    if most < demand:
        bends, changes = np.concatenate((opens, opens + most / speeds)), np.concatenate((speeds, -speeds))
    order = np.argsort(bends)[: np.count_nonzero(np.isfinite(bends))]
    bends, widths = bends[order], np.cumsum(changes[order])
    held = np.cumsum(widths[:-1] * (bends[1:] - bends[:-1]))
    last = int(np.searchsorted(held, demand * (1 - 1e-14)))
    missing = demand - (held[last - 1] if last else 0.0)
    level = bends[last] + (missing / widths[last] if widths[last] > 0 else 0.0)
    flows: Floats = np.minimum(np.maximum((level - opens) * speeds, 0.0), most)
    flows *= demand / flows.sum()
    return flows


def own_marginal(cost: Cost, others: float, own: float) -> tuple[float, float]:
    """What one more request at a server costs the origin that has `own` there, and the slope of that."""
    load = others + own
    total, price, slope = cost.curve(load)
    if load <= 1e-100:
        return price, slope
    mean, share = total / load, own / load
    return mean + share * (price - mean), 2 * (1 - share) * (price - mean) / load + share * slope


class _Offer:
    """How much one server takes at a given marginal cost, the water level."""

    def __init__(self, cost: Cost, others: float, round_trip: float, most: float) -> None:
        self._cost, self._others, self._round_trip, self._most = cost, others, round_trip, most
        self._idle = round_trip + cost.price(0.0)
        self._last = most / 2
        self._slope = 0.0
        self.opens = max(round_trip + own_marginal(cost, others, 0.0)[0], self._idle)
        self.full = max(round_trip + own_marginal(cost, others, most)[0], self.opens)

    def take(self, level: float) -> tuple[float, float]:
        """The load, and how fast it grows with the level."""
        if level <= self.opens:
            return 0.0, 0.0
        if level >= self.full:
            return self._most, 0.0

        def miss(own: float) -> tuple[float, float]:
            marginal, self._slope = own_marginal(self._cost, self._others, own)
            return log_miss(marginal + self._round_trip, self._slope, level, self._idle)

        self._last = rising_root(miss, 0.0, self._most, self._last)
        return self._last, 1 / self._slope if self._slope > 0 else 0.0


def _fill(offers: list[_Offer], demand: float, most: float) -> Floats:
    needed = math.ceil(demand / most - DEMAND_TOLERANCE)
    top = sorted(offer.full for offer in offers)[needed - 1] * (1 + 2 * LEVEL_TOLERANCE)
    # A lightly loaded queue is so flat that no level in floating point hits the demand. The answer is therefore a
    # blend of the closest allocations on either side.
    under = np.zeros(len(offers))
    over = np.array([most if offer.full <= top else 0.0 for offer in offers])

    def surplus(level: float) -> tuple[float, float]:
        nonlocal under, over
        flows, growths = zip(*(offer.take(level) for offer in offers), strict=True)
        extra = sum(flows) - demand
        if abs(extra) <= DEMAND_TOLERANCE * demand:
            under = over = np.array(flows)
            return 0.0, 0.0
        if extra < 0:
            under = np.array(flows)
        else:
            over = np.array(flows)
        return extra, sum(growths)

    bends = sorted({offer.opens for offer in offers if offer.opens < top})
    last = bisect_left(bends, True, lo=1, key=lambda level: surplus(level)[0] >= 0) - 1
    base, ceiling = bends[last], bends[last + 1] if last + 1 < len(bends) else top
    least = LEVEL_TOLERANCE * (base or ceiling)

    def surplus_above_base(log_height: float) -> tuple[float, float]:
        height = math.exp(log_height)
        extra, growth = surplus(base + height)
        close = growth > 0 and abs(extra) <= growth * LEVEL_TOLERANCE * (base + height)
        if close and extra:
            surplus(base + height - math.copysign(2 * LEVEL_TOLERANCE * (base + height), extra))
        return (0.0 if close else extra), growth * height

    if under is not over and base + least < ceiling and surplus(base + least)[0] < 0:
        high = math.log(ceiling - base)
        rising_root(surplus_above_base, math.log(least), high, min(high, math.log(base or ceiling)))
    span = over.sum() - under.sum()
    blend = under + (over - under) * (min((demand - under.sum()) / span, 1.0) if span > 0 else 0.0)
    result: Floats = blend * (demand / blend.sum())
    return result
