"""The optimality gap: a bound on cost − optimum that holds for any convex cost, and is a sum over origins.

An origin's term is what it would save if it could move all its load at today's prices. By convexity nobody can save
more than that.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from coordinator.model.arrays import Floats


def origin_gap(flows: ArrayLike, prices: ArrayLike, round_trips: ArrayLike, *, most: float = math.inf) -> float:
    """One origin's term, Σ_j r_ij (p_j + c_ij − min_k (p_k + c_ik)). The arrays run over servers.

    With `most`, the replication bound on its load at one server, the cheapest servers fill in turn. The term is
    infinite while the origin has load at a forbidden server.
    """
    row = np.asarray(flows, dtype=np.float64)
    demand = float(row.sum())
    if demand <= 0:
        return 0.0
    offers = np.asarray(prices, dtype=np.float64) + np.asarray(round_trips, dtype=np.float64)
    allowed = np.count_nonzero(np.isfinite(offers))
    if not allowed:
        return math.inf
    return float(gap_terms(row[None], offers[None], min(max(most / demand, 1 / allowed), 1.0))[0])


def gap_terms(flows: Floats, offers: Floats, most_share: float = 1.0) -> Floats:
    """The terms of many origins, one a row. `offers` is p_j + c_ij, and `most_share` the bound on ρ_ij."""
    needed = math.ceil(1 / most_share - 1e-9)
    shares = np.full(needed, most_share)
    shares[-1] = 1 - most_share * (needed - 1)
    best = offers.min(axis=1) if needed == 1 else np.partition(offers, needed - 1, axis=1)[:, :needed] @ shares
    origins, servers = np.nonzero(flows > 0)
    excess = flows[origins, servers] * (offers[origins, servers] - best[origins])
    return np.maximum(np.bincount(origins, excess, len(flows)), 0.0)


def relative_gap(gap: float, cost: float) -> float:
    """The gap as a share of the cost. No cost is negative, so it never needs to exceed 1."""
    if gap <= 0 or cost <= 0:
        return 0.0
    return gap / cost if gap < cost else 1.0
