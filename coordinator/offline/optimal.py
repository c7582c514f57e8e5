"""The exact optimum (the paper's Section III), computed independently of MinE with the Clarabel solver.

The method is sequential quadratic programming with column generation. An *arc* is a pair of an origin and a server,
and a server's *price* is its marginal cost. Each round:

1. drops the arcs that have become too expensive, and adds some that would save time (`pricing.py`);
2. replaces each server's cost by its parabola at the current load, and solves that quadratic program over the arcs;
3. searches along the line to the program's solution, if the full step would raise the true cost.

For the linear model the parabola is exact, and for queues a round is a Newton step. The servers' loads are variables of
their own, so the paper's m² × m² matrix Q for m sites is never built.
"""

from collections.abc import Iterator

import clarabel
import numpy as np
from scipy import sparse

from coordinator.model.arrays import Floats, Indices, nonzero_2d
from coordinator.model.roots import find_root
from coordinator.offline.pricing import add_wanted_arcs, fit_rows, incidence
from coordinator.offline.problem import Problem

SOLVER_TOLERANCE = 1e-12
# While a round saves more than ROUGH_PROGRESS of the cost, the next program is solved only to ROUGH_TOLERANCE.
ROUGH_PROGRESS, ROUGH_TOLERANCE = 1e-4, 1e-7
# An interior-point method leaves a trace of flow on every arc. A scaled flow below this many tolerances counts as 0.
ZERO_FLOW_TOLERANCES = 1000
# An arc without flow stays in the program while it costs at most this share more than its origin pays.
KEEP_MARGIN = 0.02
# A queue's parabola holds only nearby, so one step may use at most this share of its spare capacity.
STEP_OF_SPARE = 0.6
# Clarabel can stop short on a badly scaled program. After a round that saves less than STALLED_PROGRESS of the cost,
# the objective is rescaled by a random power of ten from this range.
STALLED_PROGRESS, RESCALE_EXPONENTS = 1e-10, (-5, 3)


def optimal_rounds(problem: Problem) -> Iterator[Floats]:
    """Yield ever cheaper flows, without end. The caller stops when the optimality gap is small enough."""
    random = np.random.default_rng(0)
    flows = problem.nearest_flows()
    chosen, cost = flows > 0, np.inf
    while True:
        prices = problem.servers.curve(flows.sum(axis=0))[1]
        origins, servers = nonzero_2d(chosen)
        marginals, used = prices[servers] + problem.round_trips[origins, servers], flows[origins, servers] > 0
        levels = np.zeros(len(problem))  # the highest marginal cost that each origin pays
        np.maximum.at(levels, origins[used], marginals[used])
        expensive = marginals > levels[origins] * (1 + KEEP_MARGIN)
        chosen[origins[expensive], servers[expensive]] = False
        add_wanted_arcs(problem, chosen, prices, levels * (1 - SOLVER_TOLERANCE), random)

        origins, servers = nonzero_2d(chosen)
        cost_before, cost = cost, problem.total_cost(flows)
        scale = 10 ** random.uniform(*RESCALE_EXPONENTS) if cost > cost_before * (1 - STALLED_PROGRESS) else 1.0
        precise = problem.servers.linear or cost > cost_before * (1 - ROUGH_PROGRESS)
        amounts = _solve_on_arcs(problem, flows, origins, servers, scale * cost / len(problem), precise)
        amounts = _line_search(problem, origins, servers, flows[origins, servers], amounts)
        flows = np.zeros(flows.shape)
        flows[origins, servers] = amounts
        yield flows


def _solve_on_arcs(
    problem: Problem, flows: Floats, origins: Indices, servers: Indices, cost_unit: float, precise: bool
) -> Floats:
    """Return the best flow on each arc, with each server's cost replaced by its parabola at the loads of `flows`."""
    size, count = len(problem), origins.size
    loads = flows.sum(axis=0)
    _, prices, slopes = problem.servers.curve(loads)
    copies = problem.replicas * problem.demand[origins]
    # The variables are the arcs' flows and the servers' changes of load. Sites may differ a millionfold in size, so
    # each has its own unit. Costs are relative to each origin's cheapest arc, so small differences keep their digits.
    reach = np.minimum(prices / np.maximum(slopes, 1e-100), problem.servers.capacity)
    server_units = np.minimum(np.maximum(loads, reach), loads.mean())
    server_units[server_units == 0] = loads.mean()
    arc_units = np.minimum(copies, server_units[servers])
    marginals, best = problem.round_trips[origins, servers] + prices[servers], np.full(size, np.inf)
    np.minimum.at(best, origins, marginals)
    curvature = sparse.diags(np.concatenate((np.zeros(count), slopes * server_units**2 / cost_unit)), format="csc")
    gradient = np.concatenate(((marginals - best[origins]) * arc_units / cost_unit, np.zeros(size)))

    senders = np.flatnonzero(problem.demand > 0)
    each_arc, each_server = sparse.identity(count, format="csr"), sparse.identity(size, format="csr")
    # The constraints: each origin's shares sum to 1, each server's load is the sum of its arcs, no flow is negative.
    blocks: list[list[sparse.spmatrix | None]] = [
        [incidence(origins, size, arc_units / copies)[senders], None],
        [incidence(servers, size, arc_units / server_units[servers]), -each_server],
        [-each_arc, None],
    ]
    limits = [np.ones(senders.size), loads / server_units, np.zeros(count)]
    if problem.replicas > 1:  # a server gets at most one copy of a request
        blocks.append([sparse.diags(arc_units / copies), None])
        limits.append(np.full(count, 1 / problem.replicas))
    queues = np.flatnonzero(loads < problem.servers.knee)
    if queues.size:  # the trust region of the Newton step
        blocks.append([None, each_server[queues]])
        limits.append(np.minimum(STEP_OF_SPARE * ((problem.servers.capacity - loads) / server_units)[queues], size))

    tolerance = SOLVER_TOLERANCE if precise else ROUGH_TOLERANCE
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # Clarabel's default, faer, takes twice as long on programs this sparse.
    settings.direct_solve_method = "qdldl"
    settings.iterative_refinement_enable = precise
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    right, equalities = np.concatenate(limits), senders.size + size
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(right.size - equalities)]
    solver = clarabel.DefaultSolver(curvature, gradient, sparse.bmat(blocks, "csc"), right, cones, settings)
    found = np.array(solver.solve().x[:count])
    shares = np.where(found > ZERO_FLOW_TOLERANCES * tolerance, found, 0.0) * arc_units / copies
    if not np.abs(np.bincount(origins, shares, size)[senders] - 1).max() < 1e-3:
        return flows[origins, servers]  # Clarabel failed
    return copies * fit_rows(problem, origins, shares)


def _line_search(problem: Problem, origins: Indices, servers: Indices, old: Floats, new: Floats) -> Floats:
    """Return the `new` flows if they lower the true cost, or else the cheapest point between `old` and `new`."""
    loads, change = (np.bincount(servers, flow, len(problem)).astype(np.float64) for flow in (old, new - old))
    travel = float(problem.round_trips[origins, servers] @ (new - old))
    before, after = (float(problem.servers.curve(at)[0].sum()) for at in (loads, loads + change))
    if after + travel <= before * (1 + SOLVER_TOLERANCE):
        return new

    def slope(step: float) -> tuple[float, float]:
        _, prices, slopes = problem.servers.curve(loads + step * change)
        return float(prices @ change) + travel, float(slopes @ change**2)

    return old + find_root(slope, 0.0, 1.0, 0.5) * (new - old)
