"""The paper's Proposition 1: a bound on how far the flows are from optimal ones, from what MinE would still move."""

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.offline.arcs import Arcs
from coordinator.offline.partners import gain_bounds, improvements
from coordinator.offline.problem import Problem


def distance_bound(problem: Problem, flows: Floats) -> float:
    """Return (4m + 1) · ΔR · Σ_j s_j, which bounds the summed differences from the optimal flows, in requests.

    Here m is the number of sites, s_j is the speed of server j, and ΔR = Σ_j max_k (1/s_j + 1/s_k) · Δr_jk, where Δr_jk
    is the load that the pair step would move from j to k. The bound holds for the linear model, without negative
    cycles.
    """
    arcs, slopes = Arcs(problem, flows), problem.servers.knee_slope
    imbalance_ms = 0.0
    for server in range(len(problem)):
        partners = np.flatnonzero(gain_bounds(arcs, np.array([server])) > 0)
        if partners.size:
            moved = improvements(arcs, server, partners).shifts
            imbalance_ms += max(float(((slopes[server] + slopes[partners]) * moved).max()), 0.0)
    return (4 * len(problem) + 1) * imbalance_ms * float((1 / slopes).sum())
