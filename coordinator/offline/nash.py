"""Selfish sites: best-response play, and the Nash equilibrium."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve

from coordinator.model.arrays import Floats
from coordinator.model.best_response import best_response, linear_response
from coordinator.model.gap import gap_terms
from coordinator.offline.problem import Problem
from coordinator.offline.queue_game import queue_rounds

MAX_HALVINGS = 30


def response(problem: Problem, origin: int, own: Floats, loads: Floats) -> Floats:
    """The best row for an origin whose row is now `own`, while everyone else stands still."""
    most, trips = float(problem.demand[origin]), problem.round_trips[origin]
    demand, others = most * problem.replicas, np.maximum(loads - own, 0.0)
    if problem.servers.linear:
        return linear_response(1 / problem.servers.knee_slope, others, trips, demand, most)
    # No server can be worth using if its first request costs more than the origin's dearest does now.
    means, growths, _ = problem.servers.mean_curve(loads)
    dearest = (means + own * growths + trips)[own > 0].max()
    worth = np.flatnonzero((problem.servers.mean_ms(others) + trips <= dearest) | (own > 0))
    row = np.zeros(len(problem))
    row[worth] = best_response([problem.costs[j] for j in worth], others[worth], trips[worth], demand, most=most)
    return row


def regret(problem: Problem, flows: Floats) -> float:
    """The largest share of its own cost that any site could save by itself: 0 at a Nash equilibrium."""
    loads, costs, worst = flows.sum(axis=0), problem.site_costs(flows), 0.0
    for origin in np.flatnonzero(costs > 0).tolist():
        row = response(problem, origin, flows[origin], loads)
        each_ms = problem.servers.mean_ms(loads - flows[origin] + row) + problem.round_trips[origin]
        worst = max(worst, 1 - float(row[row > 0] @ each_ms[row > 0] / costs[origin]))
    return worst


def play_rounds(problem: Problem) -> Iterator[tuple[Floats, float]]:
    """Sites play their best response in turn. Each round gives the flows, and the largest share that a site moved."""
    flows = problem.nearest_flows()
    while True:
        loads, moved = flows.sum(axis=0), 0.0
        for origin in np.flatnonzero(problem.demand > 0).tolist():
            row = response(problem, origin, flows[origin], loads)
            change = row - flows[origin]
            moved = max(moved, float(np.abs(change).sum() / (2 * row.sum())))
            loads += change
            flows[origin] = row
        yield flows, moved


def regret_bound(problem: Problem, flows: Floats) -> float:
    """A proven bound on the regret, for far less work: the gap of each site's own cost, which is convex in its row."""
    means, growths, _ = problem.servers.mean_curve(flows.sum(axis=0))
    offers = problem.round_trips + means + flows * growths
    offers[problem.demand == 0] = 0.0
    costs = problem.site_costs(flows)
    gaps = np.minimum(gap_terms(flows, offers, 1 / problem.replicas), costs)
    return float((gaps[costs > 0] / costs[costs > 0]).max(initial=0.0))


def equilibrium_rounds(problem: Problem) -> Iterator[Floats]:
    """Flows that approach the Nash equilibrium, without end."""
    return _newton_rounds(problem) if problem.servers.linear else queue_rounds(problem)


def _newton_rounds(problem: Problem) -> Iterator[Floats]:
    """The linear model's equilibrium in a few steps, where play needs hundreds.

    That game has the strictly convex potential Σ_j (l_j² + Σ_i r_ij²) / 4s_j + Σ c_ij r_ij, so its one equilibrium is
    the minimum. This is Newton's method on the dual, whose variables are the servers' mean times l_j / 2s_j.
    """
    widths = 2 / problem.servers.knee_slope
    senders, nobody = np.flatnonzero(problem.demand > 0), np.zeros(len(problem))

    def respond(times: Floats) -> tuple[Floats, float]:
        flows, value = np.zeros_like(problem.round_trips), -float(widths @ times**2) / 2
        for origin in senders:
            most, offers = float(problem.demand[origin]), problem.round_trips[origin] + times
            flows[origin] = row = linear_response(widths, nobody, offers, most * problem.replicas, most)
            value += float(row[row > 0] @ (offers + row / (2 * widths))[row > 0])
        return flows, value

    times = np.full(len(problem), problem.replicas * problem.demand.sum() / widths.sum())
    flows, value = respond(times)
    while True:
        excess = flows.sum(axis=0) - widths * times
        free = ((flows > 0) & (flows < problem.demand[:, None] * (1 - 1e-12))) * widths
        diagonal = free.sum(axis=0) + widths
        free /= np.sqrt(np.maximum(free.sum(axis=1), widths.min()))[:, None]
        hessian = -(free.T @ free)
        hessian[np.diag_indices_from(hessian)] += diagonal
        step = solve(hessian, excess, assume_a="pos", overwrite_a=True)
        for _ in range(MAX_HALVINGS):
            flows, reached = respond(times + step)
            if reached >= value + 0.1 * float(excess @ step) - 1e-13 * abs(value):
                break
            step /= 2
        times, value = times + step, reached
        yield flows
