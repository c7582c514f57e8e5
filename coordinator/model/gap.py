"""The optimality gap (the Frank-Wolfe duality gap): an upper bound on how far a plan's cost is above the optimum.

Origin i is the site at which a request enters, and r_ij is its flow to server j. One more request on that path costs
p_j + c_ij: the server's price (its marginal cost) plus the round trip. If prices stayed as they are, the origin would
save

    Σ_j r_ij (p_j + c_ij − min_k (p_k + c_ik))

by moving all its flow to the cheapest server. Costs are convex, so no plan saves more than the sum of these terms. Each
daemon gossips its own term, and the offline solvers stop when the sum is small.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from coordinator.model.arrays import Floats


def origin_gap(flows: ArrayLike, prices: ArrayLike, round_trips: ArrayLike, *, max_flow: float = math.inf) -> float:
    """Return one origin's term of the gap. The arrays have one element for each server.

    `max_flow` bounds the origin's flow to any one server, as replication does; the cheapest servers then fill in turn.
    The term is infinite while the origin has flow over an infinite round trip.
    """
    row = np.asarray(flows, dtype=np.float64)
    demand = float(row.sum())
    if demand <= 0:
        return 0.0
    marginals = np.asarray(prices, dtype=np.float64) + np.asarray(round_trips, dtype=np.float64)
    allowed = np.count_nonzero(np.isfinite(marginals))
    if not allowed:
        return math.inf
    return float(gap_terms(row[None], marginals[None], min(max(max_flow / demand, 1 / allowed), 1.0))[0])


def gap_terms(flows: Floats, marginals: Floats, max_share: float = 1.0) -> Floats:
    """Return the term of each origin, given the matrices r_ij and p_j + c_ij.

    `max_share` is the greatest share of an origin's flow that one server may get.
    """
    needed = math.ceil(1 / max_share - 1e-9)
    shares = np.full(needed, max_share)
    shares[-1] = 1 - max_share * (needed - 1)
    best = marginals.min(axis=1) if needed == 1 else np.partition(marginals, needed - 1, axis=1)[:, :needed] @ shares
    origins, servers = np.nonzero(flows > 0)
    excess = flows[origins, servers] * (marginals[origins, servers] - best[origins])
    return np.maximum(np.bincount(origins, excess, len(flows)), 0.0)


def relative_gap(gap: float, cost: float) -> float:
    """Return the gap as a share of the cost, at most 1 because the optimum is never negative."""
    if gap <= 0 or cost <= 0:
        return 0.0
    return gap / cost if gap < cost else 1.0
