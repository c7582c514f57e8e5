"""Δ(q): the delay that one more request adds at a site with q in flight, to itself and to all later requests.

This is the difference in the relative value function of the site's birth-death queue. Sending each request to the site
with the least Δ is one step of policy iteration from the plan's static shares. The mean of Δ over q is
the site's price in the plan.
"""

from bisect import bisect
from functools import lru_cache

from coordinator.model.curve import Curve

MAX_COMMON_UTILISATION = 0.7
"""Sites that help each other out form one large pool, whose price stays low far longer than that of one alone."""
MAX_ROWS = 256
"""A larger site is priced as one of this size that is as full, so that no table takes long to make."""
_UTILISATIONS = [1 - 0.7 * 0.85**step for step in range(24)]  # those for which there are tables: 30% to 98%


class ArrivalCost:
    """A table of Δ, in service times.

    It solves λ·Δ(q) = L − q + μ(q)·Δ(q − 1), where λ is the arrival rate, μ(q) the rate at which requests end, and L
    the mean number in flight.
    """

    __slots__ = ("_rows", "_scale", "price")

    def __init__(self, curve: Curve, utilisation: float) -> None:
        self._scale = min(1.0, MAX_ROWS / curve.concurrency)
        curve = Curve(min(MAX_ROWS, curve.concurrency), curve.batching / self._scale)
        full, offered = curve.concurrency, utilisation * curve.top_speed
        (mean, variance, _), step = curve.moments(offered), 1 / (curve.top_speed - offered)
        self.price = variance / offered
        costs = [0.0] * (full + 2)
        costs[full] = (full + 1 - mean + utilisation / (1 - utilisation)) * step
        costs[full + 1] = costs[full] + step
        # The recurrence loses no precision upwards while q is below L, nor downwards while it is above.
        middle = min(full, int(mean))
        for in_flight in range(middle):
            costs[in_flight] = (mean - in_flight + curve.speed(in_flight) * costs[max(0, in_flight - 1)]) / offered
        for in_flight in range(full, middle, -1):
            costs[in_flight - 1] = (offered * costs[in_flight] - mean + in_flight) / curve.speed(in_flight)
        own_times = map(curve.slowdown, range(1, full + 3))
        self._rows = [(own - 1, cost - own) for own, cost in zip(own_times, costs, strict=True)]

    def at(self, in_flight: float, own_ms: float = 1.0, others_ms: float = 1.0) -> float:
        """Δ − 1, with weights on the request's own wait and on that of others. It is linear between whole numbers."""
        in_flight *= self._scale
        rows, whole = self._rows, int(in_flight)
        if whole > len(rows) - 2:
            whole = len(rows) - 2
        (own, others), (next_own, next_others) = rows[whole], rows[whole + 1]
        part = in_flight - whole
        return own_ms * (own + part * (next_own - own)) + others_ms * (others + part * (next_others - others))


_table = lru_cache(maxsize=512)(ArrivalCost)


def arrival_cost(curve: Curve, utilisation: float, common_utilisation: float, leeway: float) -> ArrivalCost:
    """The table for a site with this planned utilisation, among sites that together have the common one.

    Near saturation a price is so steep in the load that an error of 2% in a capacity can outweigh an ocean. But sites
    that help each other out differ in price by no more than the travel between them: `leeway`, in service times.
    """
    step = bisect(_UTILISATIONS, min(common_utilisation, MAX_COMMON_UTILISATION), 1) - 1
    goal = bisect(_UTILISATIONS, utilisation, 1) - 1
    common = table = _table(curve, _UTILISATIONS[step])
    while step != goal:
        step += 1 if goal > step else -1
        if abs((closer := _table(curve, _UTILISATIONS[step])).price - common.price) > leeway:
            break
        table = closer
    return table
