"""The Nash equilibrium of selfish sites, each of which minimises the delay of its own requests (the paper's Section V).

Site i sends flow r_ij to server j over round trip c_ij; its flows are its *row*. With l_j for the server's load and
T_j(l_j) for the mean time there, the site's marginal cost at j is c_ij + T_j + r_ij T'_j. Its *best response* is the
row that equalises this over the servers in use (water-filling; see `model/best_response.py`). At the equilibrium every
row is a best response to the others.

The paper lets sites play their best responses in turn (`play_rounds`), which can take hundreds of rounds.
`equilibrium_rounds` uses Newton's method instead:

- For the linear model with speeds s_j, the game has the strictly convex potential
  Σ_j (l_j² + Σ_i r_ij²) / 4s_j + Σ_ij c_ij r_ij, whose minimum is the only equilibrium.
- A game of queues has no potential. But given the loads, each row follows in closed form, so the search is for loads
  that those rows add up to. An idle queue is so flat that rows jump with the loads, so each round solves a damped
  (proximal) game, in which a site also pays for moving away from its last row. The damping falls while Newton's method
  succeeds, and rises when it fails.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from coordinator.model.arrays import Floats
from coordinator.model.best_response import best_response, linear_best_response
from coordinator.model.gap import gap_terms
from coordinator.offline.problem import Problem

# How often the line search may halve a Newton step, for each model.
MAX_LINEAR_HALVINGS, MAX_QUEUE_HALVINGS = 30, 8
MAX_NEWTON_STEPS = 12  # for one damped game
# Damping is what moving a site's whole demand adds to its marginal cost, as a multiple of the site's mean latency.
FIRST_DAMPING, MIN_DAMPING, MAX_DAMPING = 1.0, 1e-7, 1e6
DAMPING_FACTOR = 4.0  # a failed round multiplies the damping by this, and a solved one divides it by the square root
# A damped game is solved when the error in its marginal costs is below this share of the damping's own effect.
MISMATCH_LEFT = 0.05
ROUNDING_ERROR = 1e-12  # relative
# One Newton step may use up this share of a queue's spare capacity, or free this multiple of it.
STEP_OF_SPARE, SPARE_GROWTH = 0.7, 4.0


def _best_row(problem: Problem, origin: int, own: Floats, loads: Floats) -> Floats:
    """Return the best response of an origin whose row is now `own`, while all other rows stay as they are."""
    max_flow, round_trips = float(problem.demand[origin]), problem.round_trips[origin]
    demand, others = max_flow * problem.replicas, np.maximum(loads - own, 0.0)
    if problem.servers.linear:
        return linear_best_response(1 / problem.servers.knee_slope, others, round_trips, demand, max_flow)
    # No server can be worth using if its first request costs more than the highest marginal cost paid now.
    means, growths, _ = problem.servers.mean_curve(loads)
    highest = (means + own * growths + round_trips)[own > 0].max()
    worth = np.flatnonzero((problem.servers.mean_ms(others) + round_trips <= highest) | (own > 0))
    row = np.zeros(len(problem))
    costs = [problem.costs[j] for j in worth]
    row[worth] = best_response(costs, others[worth], round_trips[worth], demand, most=max_flow)
    return row


def regret(problem: Problem, flows: Floats) -> float:
    """Return the largest share of its own cost that any site could save by itself: 0 at a Nash equilibrium."""
    loads, costs = flows.sum(axis=0), problem.site_costs(flows)
    worst = 0.0
    for origin in np.flatnonzero(costs > 0).tolist():
        row = _best_row(problem, origin, flows[origin], loads)
        each_ms = problem.servers.mean_ms(loads - flows[origin] + row) + problem.round_trips[origin]
        worst = max(worst, 1 - float(row[row > 0] @ each_ms[row > 0] / costs[origin]))
    return worst


def play_rounds(problem: Problem) -> Iterator[tuple[Floats, float]]:
    """Let the sites play their best responses in turn, without end.

    After each round, yield the flows and the largest share of its demand that any site moved.
    """
    flows = problem.nearest_flows()
    while True:
        loads, moved = flows.sum(axis=0), 0.0
        for origin in np.flatnonzero(problem.demand > 0).tolist():
            row = _best_row(problem, origin, flows[origin], loads)
            change = row - flows[origin]
            moved = max(moved, float(np.abs(change).sum() / (2 * row.sum())))
            loads += change
            flows[origin] = row
        yield flows, moved


def regret_bound(problem: Problem, flows: Floats) -> float:
    """Return an upper bound on `regret`, for far less work: the optimality gap of each site's own convex cost."""
    means, growths, _ = problem.servers.mean_curve(flows.sum(axis=0))
    marginals = problem.round_trips + means + flows * growths
    marginals[problem.demand == 0] = 0.0
    costs = problem.site_costs(flows)
    gaps = np.minimum(gap_terms(flows, marginals, 1 / problem.replicas), costs)
    return float((gaps[costs > 0] / costs[costs > 0]).max(initial=0.0))


def equilibrium_rounds(problem: Problem) -> Iterator[Floats]:
    """Yield flows that approach the Nash equilibrium, without end."""
    return _linear_rounds(problem) if problem.servers.linear else _queue_rounds(problem)


def _linear_rounds(problem: Problem) -> Iterator[Floats]:
    """Minimise the potential by Newton's method on its dual, whose variables are the mean times T_j = l_j / 2s_j."""
    widths = 2 / problem.servers.knee_slope  # 2s_j: the flow that raises a server's mean time by 1 ms
    senders, no_load = np.flatnonzero(problem.demand > 0), np.zeros(len(problem))

    def respond(times: Floats) -> tuple[Floats, float]:
        """Return each site's best row at these mean times, and the value of the dual function."""
        flows = np.zeros_like(problem.round_trips)
        value = -float(widths @ times**2) / 2
        for origin in senders:
            demand = float(problem.demand[origin])
            marginals = problem.round_trips[origin] + times
            flows[origin] = row = linear_best_response(widths, no_load, marginals, demand * problem.replicas, demand)
            value += float(row[row > 0] @ (marginals + row / (2 * widths))[row > 0])
        return flows, value

    times = np.full(len(problem), problem.replicas * problem.demand.sum() / widths.sum())
    flows, value = respond(times)
    while True:
        excess = flows.sum(axis=0) - widths * times  # the gradient of the dual
        # Only flows that are strictly between their bounds react to a change of the times.
        free = ((flows > 0) & (flows < problem.demand[:, None] * (1 - ROUNDING_ERROR))) * widths
        diagonal = free.sum(axis=0) + widths
        free /= np.sqrt(np.maximum(free.sum(axis=1), widths.min()))[:, None]
        hessian = -(free.T @ free)
        hessian[np.diag_indices_from(hessian)] += diagonal
        step = solve(hessian, excess, assume_a="pos", overwrite_a=True)
        for _ in range(MAX_LINEAR_HALVINGS):  # backtrack until the Armijo condition holds
            flows, reached = respond(times + step)
            if reached >= value + 0.1 * float(excess @ step) - 1e-13 * abs(value):
                break
            step /= 2
        times, value = times + step, reached
        yield flows


class _Iterate(NamedTuple):
    """A guess at the queues' loads, and what follows from it."""

    loads: Floats
    flows: Floats
    """The sites' best responses to those loads."""
    widths: Floats
    """How much each flow grows for each ms by which its server gets cheaper."""
    means: Floats
    growths: Floats
    curvatures: Floats
    """With `means` and `growths`: each server's T, T' and T''."""

    @property
    def excess(self) -> Floats:
        """The loads that the flows add up to, minus the guessed loads: 0 at the equilibrium."""
        excess: Floats = self.flows.sum(axis=0) - self.loads
        return excess


def _queue_rounds(problem: Problem) -> Iterator[Floats]:
    flows, damping = problem.nearest_flows(), FIRST_DAMPING
    while True:
        solved = _solve_damped_game(problem, flows, damping)
        if solved is None:
            damping = min(damping * DAMPING_FACTOR, MAX_DAMPING)
        else:
            flows, damping = solved, max(damping / DAMPING_FACTOR**0.5, MIN_DAMPING)
        yield flows


def _solve_damped_game(problem: Problem, last: Floats, damping: float) -> Floats | None:
    """Return the equilibrium of the game that is damped towards the `last` flows, or None if Newton's method fails."""
    sent = problem.replicas * problem.demand
    senders = np.flatnonzero(sent > 0)
    penalties, no_load = np.ones(len(problem)), np.zeros(len(problem))
    penalties[senders] = damping * problem.site_costs(last)[senders] / sent[senders] / sent[senders]
    # The damping adds penalty × (flow − last flow) to a marginal cost. Its constant part goes into the round trips.
    round_trips = problem.round_trips - penalties[:, None] * last

    def respond(loads: Floats) -> _Iterate:
        means, growths, curvatures = problem.servers.mean_curve(loads)
        flows, widths = np.zeros(last.shape), 1 / (growths + penalties[:, None])
        for i in senders.tolist():
            flows[i] = linear_best_response(widths[i], no_load, round_trips[i] + means, sent[i], problem.demand[i])
        return _Iterate(loads, flows, widths, means, growths, curvatures)

    iterate = respond(last.sum(axis=0))
    for _ in range(MAX_NEWTON_STEPS):
        step, residual = _newton_step(problem, iterate), np.abs(iterate.excess).sum()
        for _ in range(MAX_QUEUE_HALVINGS):
            stepped = respond(_limited_step(problem, iterate.loads, step))
            if np.abs(stepped.excess).sum() <= max(residual, ROUNDING_ERROR * sent.sum()):
                iterate = stepped
                break
            step = step / 2
        else:
            return None
        # Compare the error in the marginal costs with the pull of the damping, each as a sum of flow times ms.
        loads, squares = iterate.flows.sum(axis=0), np.square(iterate.flows).sum(axis=0)
        means, growths, _ = problem.servers.mean_curve(loads)
        error = np.abs(means - iterate.means) @ np.maximum(loads, iterate.loads)
        error += np.abs(growths - iterate.growths) @ squares
        pull = (penalties * sent) @ np.abs(iterate.flows - last).sum(axis=1)
        if error <= MISMATCH_LEFT * pull + ROUNDING_ERROR * (means + growths * loads) @ loads:
            return iterate.flows
    return None


def _limited_step(problem: Problem, loads: Floats, step: Floats) -> Floats:
    """Return the loads after `step`, cut short near capacity, where a queue's mean time turns from flat to steep."""
    knee, capacity = problem.servers.knee, problem.servers.capacity
    margin = np.where(knee > 0, np.maximum(np.abs(capacity - loads), capacity - knee), np.inf)
    high = np.where(loads < knee, STEP_OF_SPARE * margin, np.inf)
    low = np.where(loads > capacity, knee - loads, -np.minimum(loads, SPARE_GROWTH * margin))
    return np.asarray(loads + step.clip(low, high))


def _newton_step(problem: Problem, iterate: _Iterate) -> Floats:
    """Return the change of the loads that would bring the excess to 0, to first order.

    Load that leaves one server goes to others, so the Jacobian is diagonally dominant and never singular.
    """
    flows = iterate.flows
    free = iterate.widths * ((flows > 0) & (flows < problem.demand[:, None] * (1 - ROUNDING_ERROR)))
    leaving = free * (iterate.growths + flows * iterate.curvatures)
    totals = free.sum(axis=1, keepdims=True)
    jacobian = -(free / np.where(totals > 0, totals, 1.0)).T @ leaving
    jacobian[np.diag_indices_from(jacobian)] += 1 + leaving.sum(axis=0)
    return np.asarray(np.linalg.solve(jacobian, iterate.excess), dtype=np.float64)
