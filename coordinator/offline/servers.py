"""The cost models of all servers, evaluated for many loads at once."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, pdtr

from coordinator.model.arrays import Floats, Indices
from coordinator.model.costs import LEAST_OFFERED, LinearCost, QueueCost, queue_length


class Servers:
    """Both models are a parabola past a knee. The linear model's knee is at 0."""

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
        """Cost, price and slope at each load: one load a server, or for the servers given."""
        servers = self._all if servers is None else servers
        slope = self.knee_slope[servers]
        if self.linear:
            return loads * loads * slope / 2, loads * slope, slope
        past, price = np.maximum(loads, 0.0) - self.knee[servers], self._price[servers]
        cost, price = self._cost[servers] + past * (price + past * slope / 2), price + past * slope
        below = np.flatnonzero(past < 0)
        queues = servers[below]
        service, workers = self._service[queues], self._workers[queues]
        busy = np.maximum(loads[below], 0.0) * service
        offered = np.maximum(busy, LEAST_OFFERED)
        blocked = np.exp(workers * np.log(offered) - offered - self._log_factorial[queues]) / pdtr(workers, offered)
        waiting, first, second = queue_length(workers, offered, blocked)
        cost[below] = busy + waiting * (busy > 0)
        price[below], slope[below] = service * (1 + first), service * service * second
        return cost, price, slope

    def mean_ms(self, loads: Floats) -> Floats:
        """The mean time of a request at each server, F(l) / l."""
        cost, price, _ = self.curve(loads)
        return np.divide(cost, loads, out=price, where=loads > 0)
