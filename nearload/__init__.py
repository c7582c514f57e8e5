"""A decentralised, delay-aware HTTP load balancer.

The names in `__all__` are the public Python API. They load on first use, because every command imports this package,
and a daemon has no use for the solvers.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coordinator.model.best_response import best_response
    from coordinator.model.costs import LinearCost, QueueCost
    from coordinator.model.placement import place
    from coordinator.offline.problem import Problem
    from nearload.inputs.latency import Latency, read_latency
    from nearload.inputs.reading import InputWarning
    from nearload.inputs.sites import read_problem
    from nearload.solution import Solution
    from nearload.solving import price_of_anarchy, solve
    from nearload.tasks import Assignment, Task, assign_tasks
    from node.errors import UserError

__all__ = [
    "Assignment",
    "InputWarning",
    "Latency",
    "LinearCost",
    "Problem",
    "QueueCost",
    "Solution",
    "Task",
    "UserError",
    "assign_tasks",
    "best_response",
    "place",
    "price_of_anarchy",
    "read_latency",
    "read_problem",
    "solve",
]

_HOMES = {
    "coordinator.model.best_response": ("best_response",),
    "coordinator.model.costs": ("LinearCost", "QueueCost"),
    "coordinator.offline.problem": ("Problem",),
    "coordinator.model.placement": ("place",),
    "nearload.inputs.latency": ("Latency", "read_latency"),
    "nearload.inputs.reading": ("InputWarning",),
    "nearload.inputs.sites": ("read_problem",),
    "nearload.solution": ("Solution",),
    "nearload.solving": ("price_of_anarchy", "solve"),
    "nearload.tasks": ("Assignment", "Task", "assign_tasks"),
    "node.errors": ("UserError",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
