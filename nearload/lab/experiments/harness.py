"""What the experiments share: settings, progress, and MinE's error by iteration."""

import itertools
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

GOALS = (0.02, 0.001)  # errors, relative to the optimum
MAX_ITERATIONS = 100
TABLE_COLUMNS = 120
LINES_OF_PROGRESS = 10
# The two meanings of an iteration: whether a server takes part in one exchange at most.
MEANINGS = {"turns": False, "pairs": True}


@dataclass(frozen=True)
class Settings:
    measured: Floats | None
    sizes: Sequence[int]
    repeats: int
    seed: int
    folder: Path
    plot: bool


def with_progress(cases: Sequence[Case], title: str) -> Iterator[Case]:
    """A status line in a terminal, and a few plain lines in a log."""
    console = Console(stderr=True, highlight=False)
    with console.status(title) as status:
        for done, case in enumerate(cases):
            line = f"{title}: instance {done + 1} of {len(cases)}, {case.sites} sites, {case.network}"
            status.update(line)
            if not console.is_terminal and done % -(-len(cases) // LINES_OF_PROGRESS) == 0:
                console.print(line)
            yield case


def optimum_of(problem: Problem) -> float:
    solution = solve(problem)
    if not solution.converged:
        raise UserError(f"the optimum of an instance is proven only within {solution.gap:.1e}")
    return solution.total_cost


def mine_errors(
    problem: Problem, optimum: float, goal: float, random: np.random.Generator, meaning: str, cycles: bool = False
) -> list[float]:
    """cost / optimum − 1 at the start, and after each iteration until it is within the goal."""
    errors = [problem.total_cost(problem.nearest_flows()) / optimum - 1]
    states = mine_iterations(problem, random, one_exchange=MEANINGS[meaning], remove_cycles=cycles)
    for arcs in itertools.islice(states, MAX_ITERATIONS if errors[0] > goal else 0):
        errors.append(arcs.total_cost() / optimum - 1)
        if errors[-1] <= goal:
            break
    return errors


def iterations_to(errors: Sequence[float], goal: float) -> int:
    """A run that never gets there counts as MAX_ITERATIONS."""
    return next((iteration for iteration, error in enumerate(errors) if error <= goal), MAX_ITERATIONS)


def spread(values: Sequence[float]) -> tuple[float, float, float]:
    """Mean, maximum and standard deviation, as in the paper's tables."""
    return float(np.mean(values)), float(np.max(values)), float(np.std(values))


def show(title: str, table: Table) -> None:
    console = Console(highlight=False, width=TABLE_COLUMNS)
    console.print(f"\n{title}")
    console.print(table)
