"""What load costs at one server: a convex F(l), its price F'(l) and its slope F''(l). Times are in ms."""

import math
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from coordinator.model.arrays import Floats
from coordinator.model.roots import rising_root

KNEE_USE = 0.98
# A pool of thousands has no queue yet at 98%, so its knee lies closer: this many times sqrt(k) workers from full.
KNEE_SPARE_PER_ROOT = 0.25
LEAST_OFFERED = 1e-100
_SMALL_POOL = 32
_NEGLIGIBLE = 1e-17
Real = TypeVar("Real", float, Floats)


class Cost(Protocol):
    def cost(self, load: float) -> float:
        """F(l): the time that all of this load spends at the server."""

    def price(self, load: float) -> float:
        """F'(l) in ms: what one more request costs everyone."""

    def slope(self, load: float) -> float:
        """F''(l)."""

    def curve(self, load: float) -> tuple[float, float, float]:
        """Cost, price and slope, for the work of one."""

    def load_at(self, price: float) -> float:
        """The inverse of `price`, and 0 below the price of an idle server."""


@dataclass(frozen=True, slots=True)
class LinearCost:
    """The paper's model, F = l² / 2s: load in requests, and speed in requests per ms."""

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
        return max(price, 0.0) * self.speed


@dataclass(frozen=True, slots=True)
class QueueCost:
    """The mean number of requests in an M/M/k queue, with load in requests per ms.

    Past the knee F goes on as its own second-order Taylor polynomial, so overload has a high but finite price.
    """

    service_ms: float
    concurrency: int
    knee: float = field(init=False, repr=False, compare=False)
    """The load up to which F is exact."""
    _at_knee: tuple[float, float, float] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        workers = self.concurrency
        if not 0 < self.service_ms < math.inf:
            raise ValueError(f"service_ms must be positive and finite, not {self.service_ms}")
        if not 1 <= workers < math.inf or workers != int(workers):
            raise ValueError(f"concurrency must be a whole number from 1, not {workers}")
        # Erlang B of an idle pool overflows to its right limit. A Python float does so silently, and numpy's warns.
        object.__setattr__(self, "service_ms", float(self.service_ms))
        object.__setattr__(self, "concurrency", int(workers))
        busy = max(KNEE_USE * workers, workers - KNEE_SPARE_PER_ROOT * math.sqrt(workers))
        object.__setattr__(self, "knee", busy / workers * self.capacity)
        object.__setattr__(self, "_at_knee", self._exact(self.knee))

    @property
    def capacity(self) -> float:
        """Requests per ms with every worker busy."""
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
        idle = self.service_ms
        _, knee_price, knee_slope = self._at_knee
        if price <= idle:
            return 0.0
        if price >= knee_price:
            return self.knee + (price - knee_price) / knee_slope

        def miss(load: float) -> tuple[float, float]:
            _, found, slope = self._exact(load)
            return log_miss(found, slope, price, idle)

        return rising_root(miss, 0.0, self.knee, 0.75 * self.knee)

    def _exact(self, load: float) -> tuple[float, float, float]:
        service, workers = self.service_ms, self.concurrency
        offered = max(float(load) * service, LEAST_OFFERED)
        waiting, first, second = queue_length(workers, offered, _erlang_b(workers, offered))
        return load * service + waiting if load > 0 else 0.0, service * (1 + first), service * service * second


def queue_length(workers: Real, offered: Real, blocked: Real) -> tuple[Real, Real, Real]:
    """The mean number waiting and its two derivatives, from k, the offered load a and Erlang B. Also for arrays.

    The length is k·B·a / (D·(k − a)) with D = k − a + a·B, and its logarithm is easy to differentiate.
    """
    spare = workers - offered
    growth = spare / offered + blocked
    blocked_1 = blocked * growth
    growth_1 = blocked_1 - workers / (offered * offered)
    below = spare + offered * blocked
    below_1 = (blocked - 1 + offered * blocked_1) / below
    below_2 = (2 * blocked_1 + offered * blocked * (growth * growth + growth_1)) / below
    log_1 = growth - below_1 + 1 / offered + 1 / spare
    log_2 = growth_1 - below_2 + below_1 * below_1 - 1 / (offered * offered) + 1 / (spare * spare)
    waiting = workers * blocked * offered / (below * spare)
    return waiting, waiting * log_1, waiting * (log_1 * log_1 + log_2)


def log_miss(price: float, slope: float, wanted: float, idle: float) -> tuple[float, float]:
    """For `rising_root`: how far a price is from the wanted one, in logarithms of what both add to the idle price.

    A queue's price is flat and then explodes. On this scale it is nearly straight, so Newton needs few steps.
    """
    if abs(price - wanted) <= 1e-13 * wanted:
        return 0.0, slope
    if price <= idle:
        return -1.0, 0.0
    return math.log((price - idle) / (wanted - idle)), slope / (price - idle)


def _erlang_b(workers: int, offered: float) -> float:
    """The Poisson probability of exactly k over that of at most k, for offered load below k."""
    if workers <= _SMALL_POOL:
        inverse = 1.0
        for count in range(1, workers + 1):
            inverse = 1 + inverse * count / offered
        return 1 / inverse
    exactly = term = math.exp(workers * math.log(offered) - offered - math.lgamma(workers + 1))
    above = 0.0
    while term > _NEGLIGIBLE:
        workers += 1
        term *= offered / workers
        above += term
    return exactly / (1 - above)
