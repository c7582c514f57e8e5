"""Δ(q): the delay that one more request adds, its own and everyone else's, at a site with q present."""

from bisect import bisect
from functools import lru_cache

from coordinator.model.curve import Curve

MOST_COMMON_USE = 0.7
"""Sites that help each other out form one large pool, whose price stays low far longer than that of one alone."""
MOST_ROWS = 256
"""A larger site is priced as one of this size that is as full, so that no table takes long to make."""
_USES = [1 - 0.7 * 0.85**step for step in range(24)]  # from 30% to 98%


class ArrivalCost:
    """In service times, from λ·Δ(q) = L − q + μ(q)·Δ(q − 1), where L is the mean number present at this `use`."""

    __slots__ = ("_rows", "_scale", "price")

    def __init__(self, curve: Curve, use: float) -> None:
        self._scale = min(1.0, MOST_ROWS / curve.concurrency)
        curve = Curve(min(MOST_ROWS, curve.concurrency), curve.batching / self._scale)
        full, offered = curve.concurrency, use * curve.top_speed
        (mean, variance, _), step = curve.moments(offered), 1 / (curve.top_speed - offered)
        self.price = variance / offered
        """The mean of Δ."""
        costs = [0.0] * (full + 2)
        costs[full] = (full + 1 - mean + use / (1 - use)) * step
        costs[full + 1] = costs[full] + step
        # The recurrence loses no precision upwards while q is below L, nor downwards while it is above.
        middle = min(full, int(mean))
        for in_flight in range(middle):
            costs[in_flight] = (mean - in_flight + curve.speed(in_flight) * costs[max(0, in_flight - 1)]) / offered
        for in_flight in range(full, middle, -1):
            costs[in_flight - 1] = (offered * costs[in_flight] - mean + in_flight) / curve.speed(in_flight)
        owns = map(curve.slowdown, range(1, full + 3))
        self._rows = [(own - 1, cost - own) for own, cost in zip(owns, costs, strict=True)]

    def at(self, in_flight: float, own_ms: float = 1.0, passed_on_ms: float = 1.0) -> float:
        """Δ − 1, with weights on the request's own wait and on the others'. Straight between whole numbers."""
        in_flight *= self._scale
        rows, whole = self._rows, int(in_flight)
        if whole > len(rows) - 2:
            whole = len(rows) - 2
        (own, passed), (next_own, next_passed) = rows[whole], rows[whole + 1]
        part = in_flight - whole
        return own_ms * (own + part * (next_own - own)) + passed_on_ms * (passed + part * (next_passed - passed))


_shared = lru_cache(maxsize=512)(ArrivalCost)


def arrival_cost(curve: Curve, use: float, common_use: float, leeway: float) -> ArrivalCost:
    """For a site that is planned at `use`, among sites that together are at `common_use`.

    Near saturation a price is so steep in the load that an error of 2% in a capacity can outweigh an ocean. But sites
    that help each other out differ in price by no more than the way between them: `leeway`, in service times.
    """
    step, goal = bisect(_USES, min(common_use, MOST_COMMON_USE), 1) - 1, bisect(_USES, use, 1) - 1
    common = table = _shared(curve, _USES[step])
    while step != goal:
        step += 1 if goal > step else -1
        if abs((closer := _shared(curve, _USES[step])).price - common.price) > leeway:
            break
        table = closer
    return table
