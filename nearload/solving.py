"""`solve` and `price_of_anarchy`, of the public API. They run the solvers in `coordinator.offline` to a tolerance.

- `optimal` minimises the total delay of all requests, by convex optimisation.
- `mine` is MinE, the paper's distributed algorithm, in which each site repeatedly balances with its best partner.
- `selfish` finds the Nash equilibrium, at which no site can lower its own users' latency by itself.

The first two stop on the *gap*, a bound on the share of the total cost that any other plan could save. The third stops
on a bound on the *regret*, the largest share of its own cost that one site could save.
"""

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
# Each method's defaults.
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
    """Computes the exact optimum, MinE's result, or the Nash equilibrium of selfish sites.

    `optimal` and `mine` stop when the gap is within `tolerance`, and `selfish` when a bound on the regret is.
    `progress` is called after each iteration with its number and that figure. Only MinE uses `seed`, which sets the
    order of the sites' turns, and `remove_cycles`, which reroutes flows that travel further than they need to.
    """
    if method not in TOLERANCES:
        raise ValueError(f"method must be optimal, mine or selfish, not {method!r}")
    if remove_cycles and method != "mine":
        raise ValueError("remove_cycles is an option of the method mine")
    limit = MAX_ITERATIONS[method] if max_iterations is None else max_iterations
    tolerance = TOLERANCES[method] if tolerance is None else tolerance
    if limit < 0 or not tolerance >= 0:
        raise ValueError("max_iterations and tolerance must be numbers from 0")

    flows = problem.nearest_flows()
    iterations = 0
    error_of = partial(nash.regret_bound, problem) if method == "selfish" else problem.gap
    error = error_of(flows)
    if error > tolerance:
        for flows in itertools.islice(_iterate(problem, method, remove_cycles, seed), limit):
            iterations += 1
            error = error_of(flows)
            if progress:
                progress(iterations, error)
            if error <= tolerance:
                break
    solution = Solution(problem, flows, method, iterations, error <= tolerance)
    return solution.without_cycles() if remove_cycles and iterations else solution


def price_of_anarchy(selfish: Problem | Solution) -> float:
    """Returns the total cost at the Nash equilibrium divided by the optimal cost: what selfishness costs.

    The argument is a problem, or its selfish solution if that is already known.
    """
    if isinstance(selfish, Problem):
        selfish = solve(selfish, "selfish")
    # The optimum is solved only to a tolerance, which must not bring the ratio below 1.
    best = min(solve(selfish.problem).total_cost, selfish.total_cost)
    return selfish.total_cost / best if best else 1.0


def _iterate(problem: Problem, method: Method, remove_cycles: bool, seed: int) -> Iterator[Floats]:
    """Yields the flows after each iteration of a method."""
    if method == "selfish":
        return nash.equilibrium_rounds(problem)
    if method == "optimal":
        return optimal_rounds(problem)
    return (arcs.flows for arcs in mine_iterations(problem, np.random.default_rng(seed), remove_cycles=remove_cycles))
