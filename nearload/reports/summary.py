"""What `nearload solve` reports, in the shape of its JSON. Rates are per second here, as in the sites file."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from coordinator.model.arrays import Floats
from nearload.inputs.sites import MS_PER_SECOND
from nearload.solution import Solution
from nearload.solving import price_of_anarchy
from nearload.tasks import Task, assign_tasks

Summary = dict[str, Any]


def summarise(solution: Solution, tasks: Sequence[Task]) -> Summary:
    """All but `fractions`, which stay an array until they are written."""
    problem = solution.problem
    scale = 1 if problem.servers.linear else MS_PER_SECOND
    sent = float(solution.loads.sum())
    summary: Summary = {
        "sites": list(problem.names),
        "model": "linear" if problem.servers.linear else "queue",
        "method": solution.method,
        "replicas": problem.replicas,
        "demand": _listed(problem.demand * scale),
        "loads": _listed(solution.loads * scale),
        "prices": _listed(solution.prices),
        "total_cost": solution.total_cost,
        "mean_latency_ms": float(np.nansum(solution.latency_ms * solution.flows.sum(axis=1))) / sent if sent else None,
        "gap": solution.gap,
        "iterations": solution.iterations,
        "converged": solution.converged,
        "latency_ms": _listed(solution.latency_ms),
        "alone_ms": _listed(solution.alone_ms),
        "gain_ms": _listed(solution.alone_ms - solution.latency_ms),
        "overloaded": [problem.names[site] for site in np.flatnonzero(problem.servers.overloaded(solution.loads))],
        "near_capacity": [
            problem.names[site] for site in np.flatnonzero(problem.servers.near_capacity(solution.loads))
        ],
    }
    if solution.method == "mine":
        summary |= {"distance_bound": solution.distance_bound(), "cycle_saving": solution.cycle_saving()}
    if solution.method == "selfish":
        summary |= {"price_of_anarchy": price_of_anarchy(solution), "regret": solution.regret()}
    if tasks:
        assignment = assign_tasks(solution, tasks)
        summary |= {
            "tasks": [
                {"task": task.name, "site": task.site, "size": task.size, "runs_at": list(sites)}
                for task, sites in zip(tasks, assignment.sites, strict=True)
            ],
            "rounding_error": assignment.error,
            "rounding_proven": assignment.proven,
        }
    return summary


def _listed(values: Floats) -> list[float | None]:
    """JSON has no word for infinity or NaN."""
    return [value if math.isfinite(value) else None for value in values.tolist()]
