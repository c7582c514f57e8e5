"""Finds and removes negative cycles (the paper's appendix).

Flows have a negative cycle if the servers could get the same loads with less travel, as when two sites relay requests
to each other. With the loads fixed, the least travel is a transportation problem, a minimum-cost flow from origins to
servers. HiGHS solves it as a linear program over a few arcs, and column generation (`pricing.py`) adds arcs until none
would help. Unlike the appendix's graph, this one has an arc from each site to itself, so work can become local again.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from coordinator.model.arrays import Floats
from coordinator.offline.pricing import add_wanted_arcs, fit_rows, incidence
from coordinator.offline.problem import Problem

# A saving below this share of the total cost is the solver's rounding error, and no cycle.
MIN_SAVING = 1e-9
PRICE_TOLERANCE_MS = 1e-7  # an arc must save more than this for each request to be added


def cycle_saving(problem: Problem, flows: Floats) -> float:
    """Return how much of the total cost is due to negative cycles: 0 if there are none."""
    return problem.total_cost(flows) - problem.total_cost(without_cycles(problem, flows))


def without_cycles(problem: Problem, flows: Floats) -> Floats:
    """Return the flows with the same loads and the least travel: `flows` itself, if it has no negative cycle."""
    size, loads = len(problem), flows.sum(axis=0)
    unit = float(loads.mean())  # scales the variables to about 1
    if not unit:
        return flows
    chosen, random = flows > 0, np.random.default_rng(0)
    sent = problem.replicas * problem.demand
    while True:
        origins, servers = np.nonzero(chosen)
        max_flows = problem.demand[origins] / unit if problem.replicas > 1 else np.full(origins.size, np.inf)
        program = linprog(  # type: ignore[call-overload]  # the stubs omit sparse matrices and arrays of bounds
            problem.round_trips[origins, servers],
            A_eq=sparse.vstack((incidence(origins, size), incidence(servers, size))),
            b_eq=np.concatenate((sent, loads)) / unit,
            bounds=np.column_stack((np.zeros(origins.size), max_flows)),
            options={"presolve": False},
        )
        if program.x is None or not program.success:
            raise ArithmeticError(f"the minimum-cost flow failed: {program.message}")
        # The first duals are what each origin pays for a request, and the rest are minus the prices of the servers.
        duals = program.eqlin.marginals
        levels = np.where(sent > 0, duals[:size] - PRICE_TOLERANCE_MS, -np.inf)
        if not add_wanted_arcs(problem, chosen, np.where(loads > 0, -duals[size:], np.inf), levels, random):
            break
    shares = program.x * unit / sent[origins]
    # An origin too small for the solver's tolerance keeps its old flows.
    lost = np.abs(np.bincount(origins, shares, size) - 1)[origins] > 1e-6
    result = np.zeros_like(flows)
    result[origins, servers] = np.where(
        lost, flows[origins, servers], fit_rows(problem, origins, shares) * sent[origins]
    )
    return result if problem.total_cost(result) < problem.total_cost(flows) * (1 - MIN_SAVING) else flows
