"""The model of a site's backends that the site gossips to its peers, and the cost model that follows from it.

`Model` is part of the wire format. It travels as an array, so fields may only be appended, and the annotations are the
limits that a receiver enforces. `curve.py` defines the service time S, the concurrency k and the batching b.
"""

import math
from functools import lru_cache
from typing import Annotated, NamedTuple

from pydantic import Field

from coordinator.model.costs import LinearCost, QueueCost
from coordinator.model.curve import BatchingCost, Curve

MIN_SERVICE_MS, MAX_SERVICE_MS = 1e-3, 1e8
MAX_CONCURRENCY = 100_000
MAX_BATCH = 4096
MAX_SIZE_NATS = 100.0
TYPICAL_FACTOR = 2.5
"""A mean service time above this multiple of the median is put down to a few slow requests among quick ones."""
NOISE_ERRORS = 3.0
"""A difference between two sites' service times counts as noise up to this many standard errors."""


class Model(NamedTuple):
    """A site's backends, as one server.

    `service_ms` and `concurrency` describe a pool of workers with the site's capacity. Version 0.2 also fits a degree
    of batching, and for such a peer `alone_ms` and `curve` give the values that it means.
    """

    service_ms: Annotated[float, Field(strict=True, ge=MIN_SERVICE_MS / 2, le=MAX_SERVICE_MS)]
    concurrency: Annotated[int, Field(strict=True, ge=1, le=MAX_CONCURRENCY)]
    window_ms: Annotated[float, Field(strict=True, ge=0, le=60_000)] = 0.0
    """0 for the queue model. Otherwise the linear model, whose load is the requests of a window this long."""
    error: Annotated[float, Field(strict=True, ge=0, le=1)] = 0.0
    """The relative standard error of the service time."""
    typical_ms: Annotated[float, Field(strict=True, ge=0, le=MAX_SERVICE_MS)] = 0.0
    """The median time of a request that runs alone, or 0 if that is not known."""
    batch: Annotated[int, Field(strict=True, ge=0, le=MAX_BATCH)] = 0
    """k of a batching server, from version 0.2. Otherwise 0."""
    batching: Annotated[float, Field(strict=True, ge=0, le=0.5)] = 0.0
    """b of a batching server, from version 0.2. Otherwise 0."""
    size_nats: Annotated[float, Field(strict=True, ge=0, le=MAX_SIZE_NATS)] = 0.0
    """How much the site's own evidence says about k. Peers that know less adopt its k, unless theirs rules that out."""
    refuses: Annotated[bool, Field(strict=True)] = False
    """The backends have no queue, and refuse a request while k others are in flight."""

    @property
    def capacity(self) -> float:
        """The greatest throughput, in requests per ms."""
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
        """S, capped by the median so that a few slow requests among many quick ones do not inflate it."""
        return min(self.alone_ms, TYPICAL_FACTOR * self.typical_ms or math.inf)

    @property
    def cost(self) -> LinearCost | QueueCost:
        return _cost_of(self)

    def doubtful_ms(self, other: "Model") -> float:
        """Return the part of the difference between this site's S and `other`'s that is not to be believed.

        Callers cancel this part, so that no request is relayed because of it. It is measurement noise, or a few slow
        requests that one site happened to get: a site that really is slower has a higher median too. The result is
        negative if this site seems the faster one.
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
        # Shrink the difference smoothly: to 0 within the noise, and hardly at all far above it.
        return own_ms - other_ms - (real_ms - noise_ms**2 / real_ms if real_ms > noise_ms else 0.0)


@lru_cache(maxsize=2048)
def _cost_of(model: Model) -> LinearCost | QueueCost:
    if model.window_ms:
        return LinearCost(model.capacity / max(model.window_ms, MIN_SERVICE_MS))
    if model.batch:
        return BatchingCost(model.alone_ms, model.batch, batching=model.batching)
    return QueueCost(model.service_ms, model.concurrency)
