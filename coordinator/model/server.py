"""What is known of a site's backends, in the form in which peers are told it. The annotations are their limits."""

import math
from functools import lru_cache
from typing import Annotated, NamedTuple, Self

from pydantic import Field

from coordinator.model.costs import LinearCost, QueueCost
from coordinator.model.curve import BatchingCost, Curve

MIN_SERVICE_MS, MAX_SERVICE_MS = 1e-3, 1e8
MAX_CONCURRENCY = 100_000
MAX_BATCH = 4096
TYPICAL_FACTOR = 2.5
"""The mean of one kind of request is at most so many times its median."""
NOISE_ERRORS = 3.0
"""Two sites' service times differ only by what exceeds so many standard errors."""


class Model(NamedTuple):
    """The first two fields are the nearest pool of workers, which is all that the first release reads."""

    service_ms: Annotated[float, Field(strict=True, ge=MIN_SERVICE_MS / 2, le=MAX_SERVICE_MS)]
    concurrency: Annotated[int, Field(strict=True, ge=1, le=MAX_CONCURRENCY)]
    window_ms: Annotated[float, Field(strict=True, ge=0, le=60_000)] = 0.0
    """0 for the queue model. The linear model counts the requests of a window of this length."""
    error: Annotated[float, Field(strict=True, ge=0, le=1)] = 0.0
    """The relative standard error of the service time."""
    typical_ms: Annotated[float, Field(strict=True, ge=0, le=MAX_SERVICE_MS)] = 0.0
    """The median time of a request that runs alone, or 0 if that is not known."""
    batch: Annotated[int, Field(strict=True, ge=0, le=MAX_BATCH)] = 0
    batching: Annotated[float, Field(strict=True, ge=0, le=0.5)] = 0.0
    """The k and b of a server that batches, and 0 for any other."""

    @classmethod
    def of(
        cls, service_ms: float, curve: Curve, window_ms: float = 0.0, error: float = 0.0, typical_ms: float = 0.0
    ) -> Self:
        if curve.batching:
            curve = curve._replace(concurrency=min(MAX_BATCH, curve.concurrency))
        workers = max(1, round(curve.top_speed))
        pool_ms = min(MAX_SERVICE_MS, max(MIN_SERVICE_MS, service_ms * (workers / curve.top_speed)))
        batch = curve.concurrency if curve.batching else 0
        return cls(pool_ms, workers, window_ms, min(1.0, error), min(MAX_SERVICE_MS, typical_ms), batch, curve.batching)

    @property
    def capacity(self) -> float:
        return self.concurrency / self.service_ms

    @property
    def curve(self) -> Curve:
        return Curve(self.batch, self.batching) if self.batch else Curve(self.concurrency)

    @property
    def alone_ms(self) -> float:
        """S: the mean time of a request that runs alone."""
        return self.curve.top_speed / self.capacity if self.batch else self.service_ms

    @property
    def usual_ms(self) -> float:
        """S, but for a few slow requests among many quick ones."""
        return min(self.alone_ms, TYPICAL_FACTOR * self.typical_ms or math.inf)

    @property
    def cost(self) -> LinearCost | QueueCost:
        return _cost_of(self)

    def doubtful_ms(self, other: "Model") -> float:
        """Of the time by which this site seems slower than `other`, the part that no request should travel for.

        That is noise, or else a few slow requests that one site happens to get: a slow site slows the typical one too.
        """
        if self.window_ms or other.window_ms:
            return 0.0
        own_ms, other_ms = self.alone_ms, other.alone_ms
        if own_ms < other_ms:
            return -other.doubtful_ms(self)
        noise_ms = NOISE_ERRORS * math.hypot(self.error * own_ms, other.error * other_ms)
        real_ms = own_ms - other_ms
        if self.typical_ms and other.typical_ms:
            real_ms = min(real_ms, (self.typical_ms / other.typical_ms - 1) * other_ms)
        # A difference far above the noise counts in full.
        return own_ms - other_ms - (real_ms - noise_ms**2 / real_ms if real_ms > noise_ms else 0.0)


@lru_cache(maxsize=2048)
def _cost_of(model: Model) -> LinearCost | QueueCost:
    if model.window_ms:
        return LinearCost(model.capacity / max(model.window_ms, MIN_SERVICE_MS))
    if model.batch:
        return BatchingCost(model.alone_ms, model.batch, batching=model.batching)
    return QueueCost(model.service_ms, model.concurrency)
