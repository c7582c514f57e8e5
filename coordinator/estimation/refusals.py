"""Finds the concurrency of backends that have no queue, and refuse a request with 503 or 429 when they are full.

Such backends never slow down, so their response times say nothing of their size. Their refusals do, if those depend on
the number in flight. The test is a likelihood ratio: one refusal rate up to some number and a higher one above it,
against a single rate, as a bad path or a rate-limited client would give.
"""

import numpy as np

from coordinator.estimation.service_log import BUCKETS
from coordinator.model.arrays import Floats

MEMORY_REQUESTS = 2048
"""The counts fade over this many requests. A ceiling that routing keeps to is thus forgotten, and tested again."""
SIGNIFICANT_NATS = 6.0
MIN_REFUSED_SHARE = 0.5
"""Above the ceiling, at least this share of the requests must have been refused."""


class RefusalCeiling:
    def __init__(self) -> None:
        self.ceiling: int | None = None
        """The most requests that the backends take at once, if they refuse more."""
        self._served = self._refused = 0 * BUCKETS

    def add(self, served_at: Floats, refused_at: Floats) -> None:
        """Takes the requests that have ended since the last call, by the number in flight then, themselves included."""
        kept = MEMORY_REQUESTS / (MEMORY_REQUESTS + served_at.sum())
        self._served, self._refused = kept * self._served + served_at, kept * self._refused + refused_at
        self.ceiling = None
        if self._refused.sum() >= 1:
            served, refused = self._served.cumsum(), self._refused.cumsum()
            served_above, refused_above = served[-1] - served, refused[-1] - refused
            nats = _log_likelihood(served, refused) + _log_likelihood(served_above, refused_above)
            nats = np.where(refused_above > MIN_REFUSED_SHARE * (served_above + refused_above), nats - nats[-1], 0.0)
            if nats[best := 1 + int(nats[1:].argmax())] > SIGNIFICANT_NATS:
                self.ceiling = int(BUCKETS[best])


def _log_likelihood(served: Floats, refused: Floats) -> Floats:
    """Of these counts, under the refusal rate that fits them best."""
    served, refused = np.maximum(served, 1e-9), np.maximum(refused, 1e-9)
    nats: Floats = served * np.log(served / (served + refused)) + refused * np.log(refused / (served + refused))
    return nats
