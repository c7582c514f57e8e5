"""The Nash equilibrium among queues, by Newton's method on the loads.

Site i's marginal cost at j is c_ij + T_j + r_ij T'_j, where T_j is the mean time there. So given the loads, each row is
a water-filling in closed form, and at the equilibrium those rows add up to the same loads. The game has no potential,
and an idle queue is so flat that rows jump with the loads. Each round therefore solves an easier game, in which a site
also pays for moving away from its last row. That friction falls while Newton's method succeeds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.model.best_response import linear_response
from coordinator.offline.problem import Problem

# Friction is what moving a site's whole demand adds to its marginal cost, in its mean latencies.
FIRST_FRICTION, LEAST_FRICTION, MOST_FRICTION = 1.0, 1e-7, 1e6
FRICTION_FACTOR = 4.0
MAX_NEWTON_STEPS = 12
MAX_HALVINGS = 8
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
        for _ in range(MAX_HALVINGS):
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
