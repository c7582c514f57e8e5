"""A decentralised, delay-aware HTTP load balancer.

The names in `__all__` are the public Python API. They load on first use, because every command imports this package,
and a daemon has no use for the solvers.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coordinator.costs import LinearCost, QueueCost
    from coordinator.placement import place
    from nearload.inputs.latency import Latency, read_latency
    from node.errors import UserError

__all__ = ["Latency", "LinearCost", "QueueCost", "UserError", "place", "read_latency"]

_HOMES = {
    "coordinator.costs": ("LinearCost", "QueueCost"),
    "coordinator.placement": ("place",),
    "nearload.inputs.latency": ("Latency", "read_latency"),
    "node.errors": ("UserError",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
