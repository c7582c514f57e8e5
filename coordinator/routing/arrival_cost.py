"""Δ(q): the delay that one more request adds, its own and everyone else's, at a site with q present."""

from functools import lru_cache

from coordinator.model.curve import Curve


class ArrivalCost:
    """In service times, from λ·Δ(q) = L − q + μ(q)·Δ(q − 1), where L is the mean number present at this `use`."""

    __slots__ = ("_rows",)

    def __init__(self, curve: Curve, use: float) -> None:
        full, offered = curve.concurrency, use * curve.top_speed
        mean, step = curve.moments(offered)[0], 1 / (curve.top_speed - offered)
        costs = [0.0] * (full + 2)
        costs[full] = (full + 1 - mean + use / (1 - use)) * step
        costs[full + 1] = costs[full] + step
        # The recurrence loses no precision upwards while q is below L, nor downwards while it is above.
        middle = min(full, int(mean))
        for present in range(middle):
            costs[present] = (mean - present + curve.speed(present) * costs[max(0, present - 1)]) / offered
        for present in range(full, middle, -1):
            costs[present - 1] = (offered * costs[present] - mean + present) / curve.speed(present)
        owns = map(curve.slowdown, range(1, full + 3))
        self._rows = [(own - 1, cost - own) for own, cost in zip(owns, costs, strict=True)]

    def at(self, present: float, own_ms: float = 1.0, passed_on_ms: float = 1.0) -> float:
        """Δ − 1, with weights on the request's own wait and on the others'. Straight between whole numbers."""
        rows, whole = self._rows, int(present)
        if whole > len(rows) - 2:
            whole = len(rows) - 2
        (own, passed), (next_own, next_passed) = rows[whole], rows[whole + 1]
        part = present - whole
        return own_ms * (own + part * (next_own - own)) + passed_on_ms * (passed + part * (next_passed - passed))


arrival_cost_of = lru_cache(maxsize=256)(ArrivalCost)
