"""The exact optimum by Clarabel, independent of MinE, and proven by the gap.

Each round solves a quadratic program over a few arcs, with the loads as variables of their own, so the paper's matrix
Q is never built. For the linear model the program is exact. For queues it is a Newton step.
"""

from collections.abc import Iterator

import clarabel
import numpy as np
from scipy import sparse

from coordinator.model.arrays import Floats, Indices, places
from coordinator.model.roots import rising_root
from coordinator.offline.pricing import add_wanted_arcs, fit_rows, incidence
from coordinator.offline.problem import Problem

SOLVER_TOLERANCE, ROUGH_TOLERANCE = 1e-12, 1e-7
# An interior-point method leaves a trace on every arc. Below this many tolerances of the arc's unit it is no flow.
DUST = 1000
# An arc without flow stays in the program while it costs at most this share more than its origin pays.
KEEP_MARGIN = 0.02
# A queue's parabola holds only nearby, so one step may use this share of its spare capacity.
STEP_OF_SPARE = 0.6
STALLED = 1e-10
# While a Newton step saves this share of the cost, the next needs no last digits.
ROUGH_PROGRESS = 1e-4
ZOOM_POWERS = (-5, 3)


def optimal_rounds(problem: Problem) -> Iterator[Floats]:
    """Ever cheaper flows, without end. The caller stops when the gap is small enough."""
    random = np.random.default_rng(0)
    flows = problem.nearest_flows()
    chosen, cost = flows > 0, np.inf
    while True:
        prices = problem.servers.curve(flows.sum(axis=0))[1]
        origins, servers = places(chosen)
        offers, used = prices[servers] + problem.round_trips[origins, servers], flows[origins, servers] > 0
        levels = np.zeros(len(problem))
        np.maximum.at(levels, origins[used], offers[used])
        dear = offers > levels[origins] * (1 + KEEP_MARGIN)
        chosen[origins[dear], servers[dear]] = False
        add_wanted_arcs(problem, chosen, prices, levels * (1 - SOLVER_TOLERANCE), random)

        origins, servers = places(chosen)
        # Clarabel can stop short on a badly scaled program. After a round without progress, it gets another scale.
        cost_before, cost = cost, problem.total_cost(flows)
        zoom = 10 ** random.uniform(*ZOOM_POWERS) if cost > cost_before * (1 - STALLED) else 1.0
        careful = problem.servers.linear or cost > cost_before * (1 - ROUGH_PROGRESS)
        amounts = _solve_on_arcs(problem, flows, origins, servers, zoom * cost / len(problem), careful)
        amounts = _line_search(problem, origins, servers, flows[origins, servers], amounts)
        flows = np.zeros(flows.shape)
        flows[origins, servers] = amounts
        yield flows


def _solve_on_arcs(
    problem: Problem, flows: Floats, origins: Indices, servers: Indices, cost_unit: float, careful: bool
) -> Floats:
    """The best flow on each of these arcs, with each F replaced by its parabola at the loads of `flows`."""
    size, count = len(problem), origins.size
    loads = flows.sum(axis=0)
    _, prices, slopes = problem.servers.curve(loads)
    copies = problem.replicas * problem.demand[origins]
    # The variables are the arcs' flows and the servers' changes of load. Sites may differ a millionfold in size, so
    # each has its own unit. Costs are counted from each origin's best offer, which keeps the small differences.
    reach = np.minimum(prices / np.maximum(slopes, 1e-100), problem.servers.capacity)
    server_units = np.minimum(np.maximum(loads, reach), loads.mean())
    server_units[server_units == 0] = loads.mean()
    arc_units = np.minimum(copies, server_units[servers])
    offers, best = problem.round_trips[origins, servers] + prices[servers], np.full(size, np.inf)
    np.minimum.at(best, origins, offers)
    curvature = sparse.diags(np.concatenate((np.zeros(count), slopes * server_units**2 / cost_unit)), format="csc")
    gradient = np.concatenate(((offers - best[origins]) * arc_units / cost_unit, np.zeros(size)))

    senders = np.flatnonzero(problem.demand > 0)
    each_arc, each_server = sparse.identity(count, format="csr"), sparse.identity(size, format="csr")
    blocks: list[list[sparse.spmatrix | None]] = [
        [incidence(origins, size, arc_units / copies)[senders], None],
        [incidence(servers, size, arc_units / server_units[servers]), -each_server],
        [-each_arc, None],
    ]
    limits = [np.ones(senders.size), loads / server_units, np.zeros(count)]
    if problem.replicas > 1:
        blocks.append([sparse.diags(arc_units / copies), None])
        limits.append(np.full(count, 1 / problem.replicas))
    queues = np.flatnonzero(loads < problem.servers.knee)
    if queues.size:
        blocks.append([None, each_server[queues]])
        limits.append(np.minimum(STEP_OF_SPARE * ((problem.servers.capacity - loads) / server_units)[queues], size))

    tolerance = SOLVER_TOLERANCE if careful else ROUGH_TOLERANCE
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # Its default, faer, takes twice as long on programs this sparse.
    settings.direct_solve_method = "qdldl"
    settings.iterative_refinement_enable = careful
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    right, equalities = np.concatenate(limits), senders.size + size
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(right.size - equalities)]
    answer = clarabel.DefaultSolver(curvature, gradient, sparse.bmat(blocks, "csc"), right, cones, settings).solve()
    found = np.array(answer.x[:count])
    shares = np.where(found > DUST * tolerance, found, 0.0) * arc_units / copies
    if not np.abs(np.bincount(origins, shares, size)[senders] - 1).max() < 1e-3:
        return flows[origins, servers]  # Clarabel failed
    return copies * fit_rows(problem, origins, shares)


def _line_search(problem: Problem, origins: Indices, servers: Indices, old: Floats, new: Floats) -> Floats:
    """The Newton step if it lowers the true cost, or else the best part of it."""
    loads, change = (np.bincount(servers, flow, len(problem)).astype(np.float64) for flow in (old, new - old))
    travel = float(problem.round_trips[origins, servers] @ (new - old))
    before, after = (float(problem.servers.curve(at)[0].sum()) for at in (loads, loads + change))
    if after + travel <= before * (1 + SOLVER_TOLERANCE):
        return new

    def slope(step: float) -> tuple[float, float]:
        _, prices, slopes = problem.servers.curve(loads + step * change)
        return float(prices @ change) + travel, float(slopes @ change**2)

    return old + rising_root(slope, 0.0, 1.0, 0.5) * (new - old)
