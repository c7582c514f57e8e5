"""Selfish sites: best-response play, and the Nash equilibrium."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from coordinator.model.arrays import Floats
from coordinator.model.best_response import best_response, linear_response
from coordinator.model.gap import gap_terms
from coordinator.offline.problem import Problem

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


# Friction is what moving a site's whole demand adds to its marginal cost, in its mean latencies.
FIRST_FRICTION, LEAST_FRICTION, MOST_FRICTION = 1.0, 1e-7, 1e6
FRICTION_FACTOR = 4.0
MAX_NEWTON_STEPS = 12
MAX_QUEUE_HALVINGS = 8
# A round is solved when the loads are wrong by no more than this share of what it changes in prices.
MISMATCH_LEFT = 0.05
ROUNDING_ERROR = 1e-12
STEP_OF_SPARE, SPARE_GROWTH = 0.7, 4.0


class _Guess(NamedTuple):
    loads: Floats
    flows: Floats
    """The sites' answers to those loads."""
    widths: Floats
    """How much more each arc takes for each ms that it gets cheaper."""
    means: Floats
    growths: Floats
    bends: Floats

    @property
    def excess(self) -> Floats:
        excess: Floats = self.flows.sum(axis=0) - self.loads
        return excess


def queue_rounds(problem: Problem) -> Iterator[Floats]:
    flows, friction = problem.nearest_flows(), FIRST_FRICTION
    while True:
        solved = _solve_round(problem, flows, friction)
        if solved is None:
            friction = min(friction * FRICTION_FACTOR, MOST_FRICTION)
        else:
            flows, friction = solved, max(friction / FRICTION_FACTOR**0.5, LEAST_FRICTION)
        yield flows


def _solve_round(problem: Problem, last: Floats, friction: float) -> Floats | None:
    sent = problem.replicas * problem.demand
    senders = np.flatnonzero(sent > 0)
    drag, nobody = np.ones(len(problem)), np.zeros(len(problem))
    drag[senders] = friction * problem.site_costs(last)[senders] / sent[senders] / sent[senders]
    trips = problem.round_trips - drag[:, None] * last

    def answer(loads: Floats) -> _Guess:
        means, growths, bends = problem.servers.mean_curve(loads)
        flows, widths = np.zeros(last.shape), 1 / (growths + drag[:, None])
        for i in senders.tolist():
            flows[i] = linear_response(widths[i], nobody, trips[i] + means, sent[i], problem.demand[i])
        return _Guess(loads, flows, widths, means, growths, bends)

    guess = answer(last.sum(axis=0))
    for _ in range(MAX_NEWTON_STEPS):
        step, wrong = _newton_step(problem, guess), np.abs(guess.excess).sum()
        for _ in range(MAX_QUEUE_HALVINGS):
            guess, before = answer(_stepped(problem, guess.loads, step)), guess
            if np.abs(guess.excess).sum() <= max(wrong, ROUNDING_ERROR * sent.sum()):
                break
            guess, step = before, step / 2
        else:
            return None
        # Both sides are sums of flow times ms: the error in the marginal costs, and the pull of the friction.
        loads, squares = guess.flows.sum(axis=0), np.square(guess.flows).sum(axis=0)
        means, growths, _ = problem.servers.mean_curve(loads)
        error = np.abs(means - guess.means) @ np.maximum(loads, guess.loads) + np.abs(growths - guess.growths) @ squares
        pull = (drag * sent) @ np.abs(guess.flows - last).sum(axis=1)
        if error <= MISMATCH_LEFT * pull + ROUNDING_ERROR * (means + growths * loads) @ loads:
            return guess.flows
    return None


def _stepped(problem: Problem, loads: Floats, step: Floats) -> Floats:
    """A queue's mean time is flat and then a wall, so a step near capacity must be short, from either side."""
    knee, capacity = problem.servers.knee, problem.servers.capacity
    margin = np.where(knee > 0, np.maximum(np.abs(capacity - loads), capacity - knee), np.inf)
    most = np.where(loads < knee, STEP_OF_SPARE * margin, np.inf)
    least = np.where(loads > capacity, knee - loads, -np.minimum(loads, SPARE_GROWTH * margin))
    return np.asarray(loads + step.clip(least, most))


def _newton_step(problem: Problem, guess: _Guess) -> Floats:
    """Load that leaves one server goes to others, so the matrix is diagonally dominant and never singular."""
    flows = guess.flows
    free = guess.widths * ((flows > 0) & (flows < problem.demand[:, None] * (1 - ROUNDING_ERROR)))
    leaving = free * (guess.growths + flows * guess.bends)
    totals = free.sum(axis=1, keepdims=True)
    jacobian = -(free / np.where(totals > 0, totals, 1.0)).T @ leaving
    jacobian[np.diag_indices_from(jacobian)] += 1 + leaving.sum(axis=0)
    return np.asarray(np.linalg.solve(jacobian, guess.excess), dtype=np.float64)
