"""Proposition 1: how far the flows can be from optimal ones, judged by what Algorithm 1 would still move."""

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.offline.arcs import Arcs
from coordinator.offline.partners import gain_bounds, improvements
from coordinator.offline.problem import Problem


def distance_bound(problem: Problem, flows: Floats) -> float:
    """(4m + 1) ΔR Σs, a bound on Σ|r_ij − r*_ij| in requests: for the linear model, without negative cycles."""
    arcs, slopes = Arcs(problem, flows), problem.servers.knee_slope
    imbalance_ms = 0.0
    for server in range(len(problem)):
        partners = np.flatnonzero(gain_bounds(arcs, np.array([server])) > 0)
        if partners.size:
            moved = improvements(arcs, server, partners).shifts
            imbalance_ms += max(float(((slopes[server] + slopes[partners]) * moved).max()), 0.0)
    return (4 * len(problem) + 1) * imbalance_ms * float((1 / slopes).sum())
