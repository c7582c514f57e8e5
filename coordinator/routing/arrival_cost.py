"""Δ(q): the delay that one more request adds, its own and everyone else's, at an M/M/k queue with q present."""

import math
from functools import lru_cache

from coordinator.model.costs import QueueCost

LEAST_SPARE_PER_ROOT = 0.25
"""No site is priced as having fewer spare workers than this times √k: at none, every Δ would be infinite."""
_LEAST_OFFERED = 1e-6
_NEGLIGIBLE = 1e-4  # of a service time
_REACH_PER_ROOT = 6  # the table ends this many standard deviations below the offered load
_PRICE_STEPS_PER_E = 8
_CARE_STEPS = 10


class ArrivalCost:
    """In service times, for `concurrency` workers of which the plan keeps `offered` busy.

    `care` is the share of the delay to others that counts: 1 for a cooperative site.
    """

    __slots__ = ("_at_full", "_below", "_step", "concurrency", "mean", "present", "spread_cost")

    def __init__(self, concurrency: int, offered: float, care: float = 1.0) -> None:
        offered = max(_LEAST_OFFERED, min(offered, concurrency - LEAST_SPARE_PER_ROOT * math.sqrt(concurrency)))
        self.concurrency = concurrency
        self.present, price, _ = unit_queue(concurrency).curve(offered)
        """L, the mean number present."""
        step = 1 / (concurrency - offered)
        at_full = (concurrency + 1 + offered * step - self.present) * step

        def blend(own: float, everyone: float) -> float:
            return own + care * (everyone - own)

        self._step = blend(1 / concurrency, step)
        self._at_full = blend(1 + 1 / concurrency, at_full)
        self._below = [blend(1.0, cost) for cost in self._while_workers_are_free(offered, at_full)]
        self.mean = blend(self.present / offered, price)
        """Of Δ over the time, which is the site's price."""
        self.spread_cost = self.mean - self.at(self.present)
        """What not knowing q costs: Δ is convex, so its mean lies above its value at the mean."""

    def _while_workers_are_free(self, offered: float, at_full: float) -> list[float]:
        """Δ(k − 1), Δ(k − 2) and so on, from a·Δ(q) = L − q + q·Δ(q − 1).

        That loses no precision downwards while q is above the offered load a, nor upwards while it is below.
        """
        falling: list[float] = []
        cost, present = at_full, self.concurrency
        while present > offered:
            if cost < 1 + _NEGLIGIBLE:
                return falling
            cost = (offered * cost - self.present + present) / present
            falling.append(cost)
            present -= 1
        rising, cost = [], 1.0
        for level in range(max(0, int(offered - _REACH_PER_ROOT * math.sqrt(offered))), present):
            cost = (self.present - level + level * cost) / offered
            rising.append(cost)
        return falling + rising[::-1]

    def at(self, present: float) -> float:
        """Between whole numbers it runs straight."""
        free = self.concurrency - present
        if free <= 0:
            return self._at_full - free * self._step
        whole, below = int(free), self._below
        if whole >= len(below):
            return below[-1] if below else 1.0
        upper = below[whole - 1] if whole else self._at_full
        return upper + (free - whole) * (below[whole] - upper)


@lru_cache(maxsize=256)
def unit_queue(concurrency: int) -> QueueCost:
    """With a service time of 1, so that load is the number of busy workers."""
    return QueueCost(1.0, concurrency)


def arrival_cost_at(concurrency: int, price: float, care: float) -> ArrivalCost:
    """For the load at which the price is `price` service times. Both figures are rounded, so that tables are shared."""
    steps = round(_PRICE_STEPS_PER_E * math.log(max(price - 1, _NEGLIGIBLE)))
    return _shared(concurrency, steps, round(_CARE_STEPS * care))


@lru_cache(maxsize=1024)
def _shared(concurrency: int, price_steps: int, care_steps: int) -> ArrivalCost:
    offered = unit_queue(concurrency).load_at(1 + math.exp(price_steps / _PRICE_STEPS_PER_E))
    return ArrivalCost(concurrency, offered, care_steps / _CARE_STEPS)
