"""The linear model as one sparse quadratic program over every arc: the yardstick for `optimal`."""

import clarabel
import numpy as np
from scipy import sparse

from coordinator.model.arrays import Floats
from coordinator.offline.pricing import incidence
from coordinator.offline.problem import Problem


def full_program(problem: Problem, factorisation: str = "auto") -> Floats:
    """The flows that Clarabel finds at its default tolerance. Sites without demand have no arcs."""
    size, senders = len(problem), np.flatnonzero(problem.demand)
    origins, servers = np.nonzero(np.isfinite(problem.round_trips) & (problem.demand[:, None] > 0))
    count = origins.size
    curvature = sparse.diags(np.concatenate((np.zeros(count), problem.servers.knee_slope)), format="csc")
    gradient = np.concatenate((problem.round_trips[origins, servers], np.zeros(size)))
    blocks: list[list[sparse.spmatrix | None]] = [
        [incidence(origins, size)[senders], None],
        [incidence(servers, size), -sparse.identity(size)],
        [-sparse.identity(count), None],
    ]
    right = np.concatenate((problem.demand[senders], np.zeros(size + count)))
    cones = [clarabel.ZeroConeT(senders.size + size), clarabel.NonnegativeConeT(count)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, factorisation
    answer = clarabel.DefaultSolver(curvature, gradient, sparse.bmat(blocks, "csc"), right, cones, settings).solve()
    flows = np.zeros((size, size))
    flows[origins, servers] = np.maximum(answer.x[:count], 0.0)
    return flows
