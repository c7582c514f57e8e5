"""The service curve: how much longer a request takes among others.

With n present, a request takes S · (1 + b·(min(n, k) − 1)) · max(1, n/k). With b = 0 that is a pool of k workers, or k
shared cores. With b > 0 it is a server that batches, and with a large k one that has no limit.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.model.costs import LEAST_OFFERED, QueueCost


class Curve(NamedTuple):
    concurrency: int
    """k: the requests that run at once."""
    batching: float = 0.0
    """b: how much each running request slows the others."""

    def slowdown(self, present: float) -> float:
        """In service times."""
        most, batching = self
        if present > most:
            return (1 + batching * (most - 1)) * present / most
        return 1 + batching * (present - 1) if present > 1 else 1.0

    def speed(self, present: float) -> float:
        """μ(n): the requests that end in one service time."""
        return present / self.slowdown(present)

    def speeds(self, present: Floats) -> Floats:
        running = np.minimum(present, self.concurrency)
        speeds: Floats = running / (1 + self.batching * np.maximum(0.0, running - 1))
        return speeds

    @property
    def top_speed(self) -> float:
        return self.speed(self.concurrency)

    def moments(self, offered: float) -> tuple[float, float, float]:
        """The mean, variance and third central moment of the number present, with `offered` below the top speed."""
        present, log_speeds = _states(self)
        logs = present * math.log(offered) - log_speeds
        weights = np.exp(logs - logs.max())
        # From k on the number waiting is geometric, so the last state stands for all of those.
        use = offered / self.top_speed
        weights[-1] /= 1 - use
        weights /= weights.sum()
        full, waiting = float(weights[-1]), use / (1 - use)
        mean = float(weights @ present) + full * waiting
        apart = present - mean
        apart[-1] += waiting
        squares, spread = apart * apart, waiting / (1 - use)
        third = float(weights @ (squares * apart)) + full * spread * (3 * float(apart[-1]) + 1 + 2 * waiting)
        return mean, float(weights @ squares) + full * spread, third


@lru_cache(maxsize=64)
def _states(curve: Curve) -> tuple[Floats, Floats]:
    """0 to k, and for each the sum of log μ up to it."""
    present = np.arange(curve.concurrency + 1.0)
    return present, np.concatenate(([0.0], np.log(curve.speeds(present[1:])).cumsum()))


@dataclass(frozen=True, slots=True)
class BatchingCost(QueueCost):
    """The mean number of requests in the birth-death queue of a service curve."""

    batching: float = 0.0

    @property
    def capacity(self) -> float:
        return Curve(self.concurrency, self.batching).top_speed / self.service_ms

    def _exact(self, load: float) -> tuple[float, float, float]:
        service = self.service_ms
        offered = max(float(load) * service, math.sqrt(LEAST_OFFERED))
        # The distribution is an exponential family in log(load), so its moments are the derivatives of its mean.
        mean, variance, third = Curve(self.concurrency, self.batching).moments(offered)
        bend = (third - variance) / offered**2 if offered > 1e-6 else 2 * (2 / self._second_speed - 1)
        return mean if load > 0 else 0.0, service * variance / offered, service * service * bend

    @property
    def _second_speed(self) -> float:
        return Curve(self.concurrency, self.batching).speed(2)
