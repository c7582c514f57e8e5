"""The cost models of `model/costs.py` for all of a problem's servers at once, on NumPy arrays.

For a load l, a server's cost F(l) is the total time that the load spends there, its price is F'(l), and its slope is
F''(l). A queue's cost is exact (Erlang C) up to a load just short of capacity, the *knee*, and a parabola beyond it.
The linear model is a parabola throughout, so it is treated as having its knee at 0.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, pdtr

from coordinator.model.arrays import Floats, Indices, Mask
from coordinator.model.costs import MIN_OFFERED_LOAD, LinearCost, QueueCost, queue_length

MIN_UTILISATION = 1e-6  # `mean_curve` extrapolates below this
CAPACITY_TOLERANCE = 1e-12  # a load within this share of capacity differs from it only by rounding


class Servers:
    """The cost models of a problem. Every pickled `Problem` holds one of these, so the attributes must not change.

    `linear` is true if no server is a queue. `knee_slope` is the constant slope of each parabola: 1 / speed for the
    linear model.
    """

    def __init__(self, costs: Sequence[LinearCost | QueueCost]) -> None:
        queues = [cost if isinstance(cost, QueueCost) else None for cost in costs]
        self.linear = not any(queues)
        self.knee = np.array([queue.knee if queue else 0.0 for queue in queues])
        self.capacity = np.array([queue.capacity if queue else np.inf for queue in queues])
        self._service = np.array([queue.service_ms if queue else 1.0 for queue in queues], dtype=np.float64)
        self._workers = np.array([queue.concurrency if queue else 1 for queue in queues], dtype=np.float64)
        self._log_factorial = gammaln(self._workers + 1)
        at_knee = np.array([cost.curve(knee) for cost, knee in zip(costs, self.knee.tolist(), strict=True)])
        self._cost, self._price, self.knee_slope = at_knee.T.copy()
        self._all = np.arange(len(costs))

    def curve(self, loads: Floats, servers: Indices | None = None) -> tuple[Floats, Floats, Floats]:
        """Return the cost, price and slope at each load. `servers` says whose loads they are; by default, all."""
        servers = self._all if servers is None else servers
        slope = self.knee_slope[servers]
        if self.linear:
            return loads * loads * slope / 2, loads * slope, slope
        past, price = np.maximum(loads, 0.0) - self.knee[servers], self._price[servers]
        cost, price = self._cost[servers] + past * (price + past * slope / 2), price + past * slope
        below = np.flatnonzero(past < 0)
        cost[below], price[below], slope[below] = self._exact(loads[below], servers[below])
        return cost, price, slope

    def mean_ms(self, loads: Floats) -> Floats:
        """Return the mean time of a request at each server, F(l) / l."""
        cost, price, _ = self.curve(loads)
        return np.divide(cost, loads, out=price, where=loads > 0)

    def mean_curve(self, loads: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean time of a request at each server, and its first two derivatives by the load."""
        # The differences below lose their digits as the load goes to 0.
        at = np.maximum(loads, MIN_UTILISATION * np.where(self.knee > 0, self.knee, 1 / self.knee_slope))
        cost, price, slope = self.curve(at)
        growth = np.maximum(price - cost / at, 0.0) / at
        return cost / at - growth * (at - loads), growth, np.maximum(slope - 2 * growth, 0.0) / at

    def true_ms(self, loads: Floats) -> Floats:
        """Return `mean_ms`, but exact also between the knee and capacity, where the parabola is too low."""
        means = self.mean_ms(loads)
        near = np.flatnonzero(self.near_capacity(loads))
        means[near] = self._exact(loads[near], near)[0] / loads[near]
        return means

    def near_capacity(self, loads: Floats) -> Mask:
        """Return which queues are past their knee but not overloaded."""
        near: Mask = (self.knee > 0) & (self.knee < loads) & ~self.overloaded(loads)
        return near

    def overloaded(self, loads: Floats) -> Mask:
        full: Mask = loads >= self.capacity * (1 - CAPACITY_TOLERANCE)
        return full

    def _exact(self, loads: Floats, queues: Indices) -> tuple[Floats, Floats, Floats]:
        """Return the cost, price and slope of M/M/k queues below capacity."""
        service, workers = self._service[queues], self._workers[queues]
        busy = np.maximum(loads, 0.0) * service
        offered = np.maximum(busy, MIN_OFFERED_LOAD)
        # Erlang B is the Poisson probability of exactly k over that of at most k.
        blocked = np.exp(workers * np.log(offered) - offered - self._log_factorial[queues]) / pdtr(workers, offered)
        waiting, first, second = queue_length(workers, offered, blocked)
        return busy + waiting * (busy > 0), service * (1 + first), service * service * second
