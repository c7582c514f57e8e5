"""The three ways to solve a problem, and when each stops."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.offline import nash
from coordinator.offline.mine import mine_iterations
from coordinator.offline.optimal import optimal_rounds
from coordinator.offline.problem import Problem
from nearload.solution import Solution

Method = Literal["optimal", "mine", "selfish"]
TOLERANCES = {"optimal": 1e-6, "mine": 1e-4, "selfish": 1e-5}
MAX_ITERATIONS = {"optimal": 200, "mine": 200, "selfish": 1000}


def solve(
    problem: Problem,
    method: Method = "optimal",
    *,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    remove_cycles: bool = False,
    seed: int = 0,
    progress: Callable[[int, float], None] | None = None,
) -> Solution:
    """The exact optimum, MinE's result, or the Nash equilibrium of selfish sites.

    `optimal` and `mine` stop when the gap is within `tolerance`, and `selfish` when a bound on the regret is.
    `progress` hears the iteration and that figure. `remove_cycles` and `seed`, the order of turns, are MinE's.
    """
    if method not in TOLERANCES:
        raise ValueError(f"method must be optimal, mine or selfish, not {method!r}")
    if remove_cycles and method != "mine":
        raise ValueError("remove_cycles is an option of the method mine")
    limit = MAX_ITERATIONS[method] if max_iterations is None else max_iterations
    tolerance = TOLERANCES[method] if tolerance is None else tolerance
    if limit < 0 or not tolerance >= 0:
        raise ValueError("max_iterations and tolerance must be numbers from 0")

    flows, iterations = problem.nearest_flows(), 0
    distance = partial(nash.regret_bound, problem) if method == "selfish" else problem.gap
    left = distance(flows)
    if left > tolerance:
        for iterations, step in enumerate(itertools.islice(_steps(problem, method, remove_cycles, seed), limit), 1):
            flows, left = step, distance(step)
            if progress:
                progress(iterations, left)
            if left <= tolerance:
                break
    solution = Solution(problem, flows, method, iterations, left <= tolerance)
    return solution.without_cycles() if remove_cycles and iterations else solution


def price_of_anarchy(selfish: Problem | Solution) -> float:
    """The total cost at the Nash equilibrium over that at the optimum. It takes a problem, or its selfish solution."""
    if isinstance(selfish, Problem):
        selfish = solve(selfish, "selfish")
    best = min(solve(selfish.problem).total_cost, selfish.total_cost)
    return selfish.total_cost / best if best else 1.0


def _steps(problem: Problem, method: Method, remove_cycles: bool, seed: int) -> Iterator[Floats]:
    if method == "selfish":
        return nash.equilibrium_rounds(problem)
    if method == "optimal":
        return optimal_rounds(problem)
    return (a.flows for a in mine_iterations(problem, np.random.default_rng(seed), remove_cycles=remove_cycles))
