"""Algorithm 1: the best way for two servers to share all that they hold, origin by origin."""

from bisect import bisect_left

import numpy as np
from numpy.typing import ArrayLike

from coordinator.model.arrays import Floats
from coordinator.model.costs import Cost
from coordinator.model.roots import rising_root

# Detours that agree to this many decimals of a ms are ties, so that rounding error reorders nothing.
TIE_DECIMALS = 9
PRICE_TOLERANCE = 1e-13


def pair_step(
    cost_i: Cost,
    cost_j: Cost,
    at_i: ArrayLike,
    at_j: ArrayLike,
    to_i: ArrayLike,
    to_j: ArrayLike,
    *,
    most: ArrayLike | None = None,
    fixed_i: float = 0.0,
    fixed_j: float = 0.0,
) -> Floats:
    """Each origin's new load at j; the rest of what it had at the two servers is at i.

    The arrays run over origins k: `at_*` are r_ki and r_kj, and `to_*` the round trips c_ki and c_kj. Load leaves a
    server at an infinite round trip if it can, and stays put if both are. `most` bounds an origin's load at one server
    (replication). `fixed_*` is load that cannot move. An origin that need not move gets back its very `at_j`.
    """
    at_i, at_j, to_i, to_j = (np.asarray(values, dtype=np.float64) for values in (at_i, at_j, to_i, to_j))
    low, high, detour = movable_range(at_i, at_j, to_i, to_j, most)
    free = np.flatnonzero(high > low)
    if not free.size:
        return low
    detour = detour[free].round(TIE_DECIMALS)
    order = np.argsort(detour, kind="stable")
    free, detour = free[order], detour[order]
    total = fixed_i + fixed_j + float(at_i.sum() + at_j.sum())
    # filled[n] is j's load once it has taken the n origins that lose least by going there.
    filled = fixed_j + low.sum() + np.concatenate(([0.0], np.cumsum(high[free] - low[free])))

    def loss(load_j: float, detour_ms: float) -> tuple[float, float]:
        """What one more request moved to j adds to the total cost, and the slope of that."""
        _, price_j, slope_j = cost_j.curve(load_j)
        _, price_i, slope_i = cost_i.curve(max(total - load_j, 0.0))
        value = price_j + detour_ms - price_i
        return (value if abs(value) > PRICE_TOLERANCE * (price_i + price_j) else 0.0), slope_i + slope_j

    last = bisect_left(range(free.size), True, key=lambda n: loss(float(filled[n + 1]), float(detour[n]))[0] >= 0)
    if last == free.size:
        return high
    margin = float(detour[last])
    first, end = np.searchsorted(detour, margin, "left"), np.searchsorted(detour, margin, "right")
    result = low.copy()
    result[free[:first]] = high[free[:first]]
    least, greatest = float(filled[first]), float(filled[end])
    if loss(least, margin)[0] > 0:
        return result

    # The prices meet among these origins. They are interchangeable, so as few as possible of them move.
    tied = free[first:end]
    result[tied] = np.clip(at_j[tied], low[tied], high[tied])
    start = least + float((result[tied] - low[tied]).sum())
    if loss(start, margin)[0] != 0:
        shift = rising_root(lambda load_j: loss(load_j, margin), least, greatest, start) - start
        result[tied] = _shifted(result[tied], high[tied] if shift > 0 else low[tied], abs(shift))
    return result


def movable_range(
    at_i: Floats, at_j: Floats, to_i: Floats, to_j: Floats, most: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    """The least and the most that each origin may have at j, and its detour c_kj − c_ki (0 where it has no choice)."""
    both = at_i + at_j
    high = both if most is None else np.minimum(both, np.maximum(most, both / 2))
    low = both - high
    barred_i, barred_j = np.isinf(to_i), np.isinf(to_j)
    barred = barred_i | barred_j
    if not barred.any():
        return low, high, to_j - to_i
    forced = np.where(barred_j, np.where(barred_i, at_j, np.minimum(low, at_j)), np.maximum(high, at_j))
    detour = np.where(barred, 0.0, to_j) - np.where(barred, 0.0, to_i)
    return np.where(barred, forced, low), np.where(barred, forced, high), detour


def _shifted(values: Floats, limits: Floats, amount: float) -> Floats:
    """`values` moved towards their limits by `amount` in all, those with most room first."""
    room = np.abs(limits - values)
    order = np.argsort(-room, kind="stable")
    taken = np.empty_like(room)
    taken[order] = np.maximum(amount - (np.cumsum(room[order]) - room[order]), 0.0)
    return np.where(taken >= room, limits, values + np.copysign(taken, limits - values))
