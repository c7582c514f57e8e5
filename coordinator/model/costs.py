"""Cost models: how the delay at one server grows with its load.

A *server* is all the backends of one site. With l for its load, a model gives three functions:

    cost    F(l)     the total time that the load spends at the server; convex
    price   F'(l)    the marginal cost: the delay that one more request adds, to itself and to all the others
    slope   F''(l)   how fast the price rises

The balancer minimises the sum of F over all servers, plus the time spent on round trips. `LinearCost` is the paper's
model, and `QueueCost` is the M/M/k queue (Erlang C). Times are in ms.

Both classes are public and users have pickles of them, so their module and their fields must not change.
"""

import math
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from coordinator.model.arrays import Floats
from coordinator.model.roots import find_root, log_residual

# A queue's cost is infinite at capacity. The *knee* is the load from which a parabola replaces it.
KNEE_UTILISATION = 0.98
# A pool of thousands has no queue yet at 98%, so its knee lies closer to capacity: this many times √k workers short.
KNEE_SPARE_PER_ROOT = 0.25
MIN_OFFERED_LOAD = 1e-100  # stands in for 0 in the formulas, which divide by the offered load
_MAX_RECURRENCE_WORKERS = 32  # for larger pools, Erlang B is quicker to compute from the Poisson tail
_NEGLIGIBLE_PROBABILITY = 1e-17
Real = TypeVar("Real", float, Floats)


class Cost(Protocol):
    """What the pair step and the best response need of a cost model."""

    def cost(self, load: float) -> float:
        """Return F(l), the total time that this load spends at the server."""

    def price(self, load: float) -> float:
        """Return F'(l) in ms: the delay that one more request adds to all requests, itself included."""

    def slope(self, load: float) -> float:
        """Return F''(l), the derivative of the price."""

    def load_at(self, price: float) -> float:
        """Return the load at which the server has this price."""

    def curve(self, load: float) -> tuple[float, float, float]:
        """Return the cost, the price and the slope together, which is cheaper than three calls."""


@dataclass(frozen=True, slots=True)
class LinearCost:
    """The paper's model, F(l) = l² / 2s, in which a request's mean time grows linearly with the load.

    The load l is a number of requests, and `speed`, s, is in requests per ms.
    """

    speed: float

    def __post_init__(self) -> None:
        if not 0 < self.speed < math.inf:
            raise ValueError(f"speed must be positive and finite, not {self.speed}")

    def cost(self, load: float) -> float:
        return load * load / (2 * self.speed)

    def price(self, load: float) -> float:
        return load / self.speed

    def slope(self, load: float) -> float:
        return 1 / self.speed

    def curve(self, load: float) -> tuple[float, float, float]:
        return load * load / (2 * self.speed), load / self.speed, 1 / self.speed

    def load_at(self, price: float) -> float:
        """Return the load at which the server has this price."""
        return max(price, 0.0) * self.speed


@dataclass(frozen=True, slots=True)
class QueueCost:
    """An M/M/k queue: `concurrency` workers, k, each of which needs `service_ms` for a request on average.

    The load is in requests per ms, so by Little's law F(l) is the mean number of requests in flight. Past the knee F
    continues as its own second-order Taylor polynomial, so that overload has a high but finite price.
    """

    service_ms: float
    concurrency: int
    knee: float = field(init=False, repr=False, compare=False)
    """The load up to which F is exact."""
    _at_knee: tuple[float, float, float] = field(init=False, repr=False, compare=False)
    """The cost, price and slope at the knee."""

    def __post_init__(self) -> None:
        workers = self.concurrency
        if not 0 < self.service_ms < math.inf:
            raise ValueError(f"service_ms must be positive and finite, not {self.service_ms}")
        if not 1 <= workers < math.inf or workers != int(workers):
            raise ValueError(f"concurrency must be a whole number from 1, not {workers}")
        # For an idle pool, 1 / Erlang B overflows to inf, which is right. Python floats do so silently; NumPy's warn.
        object.__setattr__(self, "service_ms", float(self.service_ms))
        object.__setattr__(self, "concurrency", int(workers))
        busy = max(KNEE_UTILISATION * workers, workers - KNEE_SPARE_PER_ROOT * math.sqrt(workers))
        object.__setattr__(self, "knee", busy / workers * self.capacity)
        object.__setattr__(self, "_at_knee", self._exact(self.knee))

    @property
    def capacity(self) -> float:
        """The throughput with every worker busy, in requests per ms."""
        return self.concurrency / self.service_ms

    def cost(self, load: float) -> float:
        return self.curve(load)[0]

    def price(self, load: float) -> float:
        return self.curve(load)[1]

    def slope(self, load: float) -> float:
        return self.curve(load)[2]

    def curve(self, load: float) -> tuple[float, float, float]:
        past = load - self.knee
        if past < 0:
            return self._exact(load)
        cost, price, slope = self._at_knee
        return cost + past * (price + past * slope / 2), price + past * slope, slope

    def load_at(self, price: float) -> float:
        """Return the load at which the server has this price, or 0 if an idle server costs more."""
        idle = self.service_ms
        _, knee_price, knee_slope = self._at_knee
        if price <= idle:
            return 0.0
        if price >= knee_price:
            return self.knee + (price - knee_price) / knee_slope

        def residual(load: float) -> tuple[float, float]:
            _, found, slope = self._exact(load)
            return log_residual(found, slope, price, idle)

        return find_root(residual, 0.0, self.knee, 0.75 * self.knee)

    def _exact(self, load: float) -> tuple[float, float, float]:
        """Return the cost, price and slope of the true queue, for a load below capacity."""
        service, workers = self.service_ms, self.concurrency
        offered = max(float(load) * service, MIN_OFFERED_LOAD)
        waiting, first, second = queue_length(workers, offered, _erlang_b(workers, offered))
        return load * service + waiting if load > 0 else 0.0, service * (1 + first), service * service * second


def queue_length(workers: Real, offered: Real, blocked: Real) -> tuple[Real, Real, Real]:
    """Return the mean number of waiting requests in an M/M/k queue, and its first two derivatives by the offered load.

    `workers` is k, `offered` is a = arrival rate × service time, and `blocked` is the Erlang B probability B(k, a).
    They may be arrays. With D = k − a + a·B, the probability of waiting (Erlang C) is k·B / D, and the mean number
    waiting is L = k·B·a / (D·(k − a)). The derivatives of L come from those of log L, which is a sum of simple terms.
    """
    spare = workers - offered
    growth = spare / offered + blocked  # (log B)'
    blocked_1 = blocked * growth  # B'
    growth_1 = blocked_1 - workers / (offered * offered)  # (log B)''
    below = spare + offered * blocked  # D
    below_1 = (blocked - 1 + offered * blocked_1) / below  # D' / D
    below_2 = (2 * blocked_1 + offered * blocked * (growth * growth + growth_1)) / below  # D'' / D
    log_1 = growth - below_1 + 1 / offered + 1 / spare  # (log L)'
    log_2 = growth_1 - below_2 + below_1 * below_1 - 1 / (offered * offered) + 1 / (spare * spare)  # (log L)''
    waiting = workers * blocked * offered / (below * spare)
    return waiting, waiting * log_1, waiting * (log_1 * log_1 + log_2)


def _erlang_b(workers: int, offered: float) -> float:
    """Return Erlang B: P(N = workers) / P(N ≤ workers), where N is Poisson with mean `offered` < `workers`."""
    if workers <= _MAX_RECURRENCE_WORKERS:
        inverse = 1.0
        for count in range(1, workers + 1):
            inverse = 1 + inverse * count / offered
        return 1 / inverse
    exactly = term = math.exp(workers * math.log(offered) - offered - math.lgamma(workers + 1))
    above = 0.0
    while term > _NEGLIGIBLE_PROBABILITY:
        workers += 1
        term *= offered / workers
        above += term
    return exactly / (1 - above)
