"""The pair step, the paper's Algorithm 1: the best way for two servers, i and j, to share all the load that they hold.

The load comes from several *origins*, the sites at which requests enter. Origin k has flows r_ki and r_kj to the two
servers, over round trips c_ki and c_kj. Its *detour*, c_kj − c_ki, is the extra travel of running at j instead of i.

1. Put everything on i.
2. Sort the origins by detour.
3. Move their flow to j in that order, for as long as j's price (marginal cost) plus the detour is below i's price.

The paper has a closed form for step 3 under its linear cost. This version takes any convex cost: it bisects for the
origin at which the prices meet, and then finds the exact load by Newton's method. It is the step that MinE repeats,
both between live sites (`protocol/transfer.py`) and offline (`offline/arcs.py`).
"""

from bisect import bisect_left

import numpy as np
from numpy.typing import ArrayLike

from coordinator.model.arrays import Floats
from coordinator.model.costs import Cost
from coordinator.model.roots import PRICE_TOLERANCE, find_root

# Detours that agree to this many decimals of a ms are ties, so that rounding error reorders nothing.
TIE_DECIMALS = 9


def pair_step(
    cost_i: Cost,
    cost_j: Cost,
    at_i: ArrayLike,
    at_j: ArrayLike,
    to_i: ArrayLike,
    to_j: ArrayLike,
    *,
    max_flow: ArrayLike | None = None,
    fixed_i: float = 0.0,
    fixed_j: float = 0.0,
) -> Floats:
    """Return each origin's new flow to j. The rest of what it had at the two servers goes to i.

    The arrays have one element for each origin k: `at_*` are r_ki and r_kj, and `to_*` are c_ki and c_kj. An infinite
    round trip forbids a server: flow leaves it, unless the other is forbidden too. `max_flow` bounds an origin's flow
    to one server, for replication. `fixed_*` is load that cannot move. An origin that need not move gets back exactly
    its `at_j`, without rounding error.
    """
    at_i, at_j, to_i, to_j = (np.asarray(values, dtype=np.float64) for values in (at_i, at_j, to_i, to_j))
    low, high, detour = movable_range(at_i, at_j, to_i, to_j, max_flow)
    free = np.flatnonzero(high > low)
    if not free.size:
        return low
    detour = detour[free].round(TIE_DECIMALS)
    order = np.argsort(detour, kind="stable")
    free, detour = free[order], detour[order]
    total = fixed_i + fixed_j + float(at_i.sum() + at_j.sum())
    # filled[n] is j's load once it has taken the n origins with the least detour.
    filled = fixed_j + low.sum() + np.concatenate(([0.0], np.cumsum(high[free] - low[free])))

    def marginal(load_j: float, detour_ms: float) -> tuple[float, float]:
        """Return what one more request moved to j adds to the total cost, and the derivative of that."""
        _, price_j, slope_j = cost_j.curve(load_j)
        _, price_i, slope_i = cost_i.curve(max(total - load_j, 0.0))
        value = price_j + detour_ms - price_i
        return (value if abs(value) > PRICE_TOLERANCE * (price_i + price_j) else 0.0), slope_i + slope_j

    # Find the first origin that should not move to j in full.
    last = bisect_left(range(free.size), True, key=lambda n: marginal(float(filled[n + 1]), float(detour[n]))[0] >= 0)
    if last == free.size:
        return high
    tied_detour = float(detour[last])
    first, end = np.searchsorted(detour, tied_detour, "left"), np.searchsorted(detour, tied_detour, "right")
    result = low.copy()
    result[free[:first]] = high[free[:first]]
    least, greatest = float(filled[first]), float(filled[end])
    if marginal(least, tied_detour)[0] > 0:
        return result

    # The prices meet among origins with equal detours. These are interchangeable, so as few as possible of them move.
    tied = free[first:end]
    result[tied] = np.clip(at_j[tied], low[tied], high[tied])
    start = least + float((result[tied] - low[tied]).sum())
    if marginal(start, tied_detour)[0] != 0:
        shift = find_root(lambda load_j: marginal(load_j, tied_detour), least, greatest, start) - start
        result[tied] = _shifted(result[tied], high[tied] if shift > 0 else low[tied], abs(shift))
    return result


def movable_range(
    at_i: Floats, at_j: Floats, to_i: Floats, to_j: Floats, max_flow: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    """Return the least and the greatest flow that each origin may have at j, and its detour.

    An origin that is forbidden a server has no choice: its two bounds are equal, and its detour is given as 0.
    """
    both = at_i + at_j
    high = both if max_flow is None else np.minimum(both, np.maximum(max_flow, both / 2))
    low = both - high
    forbidden_i, forbidden_j = np.isinf(to_i), np.isinf(to_j)
    forbidden = forbidden_i | forbidden_j
    if not forbidden.any():
        return low, high, to_j - to_i
    forced = np.where(forbidden_j, np.where(forbidden_i, at_j, np.minimum(low, at_j)), np.maximum(high, at_j))
    detour = np.where(forbidden, 0.0, to_j) - np.where(forbidden, 0.0, to_i)
    return np.where(forbidden, forced, low), np.where(forbidden, forced, high), detour


def _shifted(values: Floats, limits: Floats, amount: float) -> Floats:
    """Return `values` moved towards their limits by `amount` in total, those with the most room first."""
    room = np.abs(limits - values)
    order = np.argsort(-room, kind="stable")
    taken = np.empty_like(room)
    taken[order] = np.maximum(amount - (np.cumsum(room[order]) - room[order]), 0.0)
    return np.where(taken >= room, limits, values + np.copysign(taken, limits - values))
