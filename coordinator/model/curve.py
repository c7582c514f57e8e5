"""The service curve: how much longer a request takes when others are in flight at the same site.

With n requests in flight, each takes

    S · (1 + b·(min(n, k) − 1)) · max(1, n/k)

where S is the time of a request that runs alone, k is the concurrency and b is the degree of batching. With b = 0 that
is a pool of k workers, or k shared cores. With b > 0 it is a server that batches, such as a model server, and a large k
stands for no limit. `coordinator.estimation` fits k alone. Only peers of version 0.2 report a b.

Under Poisson arrivals n is a birth-death process whose death rate is μ(n) / S, where μ(n) = n / slowdown(n). Its
stationary distribution is P(n) ∝ aⁿ / (μ(1) ⋯ μ(n)), where the offered load a is the arrival rate times S.
`BatchingCost` turns that into a cost model.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.model.costs import MIN_OFFERED_LOAD, QueueCost


class Curve(NamedTuple):
    """The shape of a site's service curve, in units of the service time S."""

    concurrency: int
    """k: the most requests that run at once."""
    batching: float = 0.0
    """b: the time, in service times, that each running request adds to each of the others."""

    def slowdown(self, in_flight: float) -> float:
        """Return a request's time in service times, given the number in flight, itself included."""
        concurrency, batching = self
        if in_flight > concurrency:
            return (1 + batching * (concurrency - 1)) * in_flight / concurrency
        return 1 + batching * (in_flight - 1) if in_flight > 1 else 1.0

    def speed(self, in_flight: float) -> float:
        """Return μ(n): the requests that finish in one service time while n are in flight."""
        return in_flight / self.slowdown(in_flight)

    def speeds(self, in_flight: Floats) -> Floats:
        """Return `speed` for each element of an array."""
        running = np.minimum(in_flight, self.concurrency)
        speeds: Floats = running / (1 + self.batching * np.maximum(0.0, running - 1))
        return speeds

    @property
    def top_speed(self) -> float:
        """μ(k): the site's capacity, in requests per service time."""
        return self.speed(self.concurrency)

    def moments(self, offered: float) -> tuple[float, float, float]:
        """Return the mean, variance and third central moment of n, for an offered load below `top_speed`."""
        in_flight, log_speeds = _states(self)
        logs = in_flight * math.log(offered) - log_speeds
        weights = np.exp(logs - logs.max())
        # The last state stands for every n ≥ k. Within it the number waiting is geometric, with known moments.
        utilisation = offered / self.top_speed
        weights[-1] /= 1 - utilisation
        weights /= weights.sum()
        p_full = float(weights[-1])
        waiting = utilisation / (1 - utilisation)
        mean = float(weights @ in_flight) + p_full * waiting
        deviations = in_flight - mean
        deviations[-1] += waiting
        squares = deviations * deviations
        waiting_variance = waiting / (1 - utilisation)
        tail = p_full * waiting_variance
        third_moment = float(weights @ (squares * deviations)) + tail * (3 * float(deviations[-1]) + 1 + 2 * waiting)
        return mean, float(weights @ squares) + tail, third_moment


@lru_cache(maxsize=64)
def _states(curve: Curve) -> tuple[Floats, Floats]:
    """Return the states n = 0 … k, and log(μ(1) ⋯ μ(n)) for each."""
    in_flight = np.arange(curve.concurrency + 1.0)
    return in_flight, np.concatenate(([0.0], np.log(curve.speeds(in_flight[1:])).cumsum()))


@dataclass(frozen=True, slots=True)
class BatchingCost(QueueCost):
    """The cost model of a batching server: the mean number in flight in the birth-death queue of its curve."""

    batching: float = 0.0

    @property
    def capacity(self) -> float:
        return Curve(self.concurrency, self.batching).top_speed / self.service_ms

    def _exact(self, load: float) -> tuple[float, float, float]:
        service = self.service_ms
        offered = max(float(load) * service, math.sqrt(MIN_OFFERED_LOAD))
        curve = Curve(self.concurrency, self.batching)
        # P(n) is an exponential family in log a, so the higher moments of n are the derivatives of its mean.
        mean, variance, third_moment = curve.moments(offered)
        # Near a = 0 the difference of the moments loses its digits, so the second derivative is replaced by its limit.
        curvature = (third_moment - variance) / offered**2 if offered > 1e-6 else 2 * (2 / curve.speed(2) - 1)
        return mean if load > 0 else 0.0, service * variance / offered, service * service * curvature
