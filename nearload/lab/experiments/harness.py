"""What the experiments share: their settings, progress and tables, and running MinE to a given error.

MinE is the paper's distributed algorithm. In each iteration, every site picks the partner with which it gains most, and
the two divide their load anew (an *exchange*). The error of a plan is its total cost / the optimum − 1.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Table

from coordinator.model.arrays import Floats
from coordinator.offline.mine import mine_iterations
from coordinator.offline.problem import Problem
from nearload.lab.experiments.instances import Case
from nearload.solving import solve
from node.errors import UserError

GOALS = (0.02, 0.001)  # the errors, relative to the optimum, for which the paper counts iterations
MAX_ITERATIONS = 100
TABLE_WIDTH = 120
LINES_OF_PROGRESS = 10  # printed in all when the output is not a terminal
# The paper's "iteration" can be read in two ways, so both run. With "turns", the sites act one after another, and any
# site can be the partner. With "pairs", a site takes part in at most one exchange, as when all act at once.
SCHEDULES = ("turns", "pairs")


@dataclass(frozen=True)
class ExperimentSettings:
    """The options of `nearload experiment`. `sizes` are numbers of sites, and results are written to `folder`."""

    measured: Floats | None
    """Round trips from a data set. If given, the experiment also runs on networks drawn from them."""
    sizes: Sequence[int]
    repeats: int
    seed: int
    folder: Path
    plot: bool


def with_progress(cases: Sequence[Case], title: str) -> Iterator[Case]:
    """Yield the cases, while showing a status line in a terminal, or a few plain lines in a log."""
    console = Console(stderr=True, highlight=False)
    with console.status(title) as status:
        for done, case in enumerate(cases):
            line = f"{title}: instance {done + 1} of {len(cases)}, {case.sites} sites, {case.network}"
            status.update(line)
            if not console.is_terminal and done % math.ceil(len(cases) / LINES_OF_PROGRESS) == 0:
                console.print(line)
            yield case


def optimum_of(problem: Problem) -> float:
    """Return the least total cost, from the exact solver."""
    solution = solve(problem)
    if not solution.converged:
        raise UserError(f"the optimum of an instance is proven only within {solution.gap:.1e}")
    return solution.total_cost


def mine_errors(
    problem: Problem, optimum: float, goal: float, random: np.random.Generator, schedule: str, cycles: bool = False
) -> list[float]:
    """Return the error at the start and after each iteration, up to `goal`. `cycles` also removes negative cycles."""
    errors = [problem.total_cost(problem.nearest_flows()) / optimum - 1]
    states = mine_iterations(problem, random, one_exchange=schedule == "pairs", remove_cycles=cycles)
    for arcs in itertools.islice(states, MAX_ITERATIONS if errors[0] > goal else 0):
        errors.append(arcs.total_cost() / optimum - 1)
        if errors[-1] <= goal:
            break
    return errors


def iterations_to(errors: Sequence[float], goal: float) -> int:
    """Return the first iteration whose error is within `goal`, or MAX_ITERATIONS if there is none."""
    return next((iteration for iteration, error in enumerate(errors) if error <= goal), MAX_ITERATIONS)


def summary(values: Sequence[float]) -> tuple[float, float, float]:
    """Return the mean, the maximum and the standard deviation, as in the paper's tables."""
    return float(np.mean(values)), float(np.max(values)), float(np.std(values))


def print_table(title: str, table: Table) -> None:
    console = Console(highlight=False, width=TABLE_WIDTH)
    console.print(f"\n{title}")
    console.print(table)
