"""Where the cost models were in nearload 0.1. A pickle names its classes' module, so those of 0.1 need this one."""

from coordinator.model.costs import LinearCost, QueueCost

__all__ = ["LinearCost", "QueueCost"]
