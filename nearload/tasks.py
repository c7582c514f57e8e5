"""`assign_tasks`, of the public API: places indivisible tasks of different sizes (section VII of the paper).

A `Solution` divides each site's load in fractions, as if it were a fluid. Whole tasks can only approximate those
fractions, and the difference is the *rounding error*. `coordinator/offline/rounding.py` minimises it for one site.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordinator.offline.rounding import round_tasks
from nearload.solution import Solution


class Task(NamedTuple):
    """A piece of work that runs whole at one site or, with replicas, whole at each of several."""

    name: str
    site: str
    """The site that owns it."""
    size: float


@dataclass(frozen=True)
class Assignment:
    """Where each task runs, and how closely that follows the solution."""

    sites: list[tuple[str, ...]]
    """For each task, in the order given, the sites that run its copies."""
    error: float
    """The paper's rounding error: Σ_ij |size that i sends to j − its planned part|."""
    proven: bool
    """Whether no other assignment has a smaller error."""


def assign_tasks(solution: Solution, tasks: Sequence[Task]) -> Assignment:
    """Divides each site's tasks among the sites by its fractions, with the least rounding error that can be found."""
    names = solution.problem.names
    copies = solution.problem.replicas
    positions = {name: position for position, name in enumerate(names)}
    owned: defaultdict[int, list[int]] = defaultdict(list)
    for number, task in enumerate(tasks):
        if task.site not in positions or not 0 <= task.size < math.inf:
            raise ValueError(f"{task} needs a site of the problem, and a finite size from 0")
        owned[positions[task.site]].append(number)

    sites: list[tuple[str, ...]] = [()] * len(tasks)
    error = 0.0
    proven = True
    for origin, numbers in owned.items():
        sizes = np.array([tasks[number].size for number in numbers], dtype=np.float64)
        servers = np.flatnonzero(solution.fractions[origin])
        if servers.size < copies:
            raise ValueError(f"{copies} replicas need {copies} usable sites, but {names[origin]!r} has {servers.size}")
        rounding = round_tasks(sizes, solution.fractions[origin, servers] * copies * sizes.sum(), copies)
        for number, chosen in zip(numbers, servers[rounding.sites].tolist(), strict=True):
            sites[number] = tuple(names[server] for server in chosen)
        error += rounding.error
        proven = proven and rounding.proven
    return Assignment(sites, error, proven)
