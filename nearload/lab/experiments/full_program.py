"""The linear cost model as one quadratic program, handed whole to the Clarabel solver.

This is the obvious way to find the optimum, and the baseline for the speed and correctness of nearload's own `optimal`
method. The variables are the flow on every arc (a permitted pair of origin and server), followed by each server's
load. The objective is the sum of flow × round trip over the arcs, plus a quadratic term in each load.
"""

import clarabel
import numpy as np
from scipy import sparse

from coordinator.model.arrays import Floats
from coordinator.offline.pricing import incidence
from coordinator.offline.problem import Problem


def full_program(problem: Problem, factorisation: str = "auto") -> Floats:
    """Return the optimal flows, by origin and server. `factorisation` is Clarabel's `direct_solve_method`."""
    size = len(problem)
    senders = np.flatnonzero(problem.demand)
    origins, servers = np.nonzero(np.isfinite(problem.round_trips) & (problem.demand[:, None] > 0))
    count = origins.size
    curvature = sparse.diags(np.concatenate((np.zeros(count), problem.servers.knee_slope)), format="csc")
    gradient = np.concatenate((problem.round_trips[origins, servers], np.zeros(size)))
    blocks: list[list[sparse.spmatrix | None]] = [
        [incidence(origins, size)[senders], None],  # the flows from each origin sum to its demand
        [incidence(servers, size), -sparse.identity(size)],  # the flows into each server sum to its load
        [-sparse.identity(count), None],  # no flow is negative
    ]
    right = np.concatenate((problem.demand[senders], np.zeros(size + count)))
    cones = [clarabel.ZeroConeT(senders.size + size), clarabel.NonnegativeConeT(count)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = factorisation
    solution = clarabel.DefaultSolver(curvature, gradient, sparse.bmat(blocks, "csc"), right, cones, settings).solve()
    flows = np.zeros((size, size))
    flows[origins, servers] = np.maximum(solution.x[:count], 0.0)
    return flows
