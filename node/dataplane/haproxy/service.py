"""The service of HAProxy's backends, as the meter wants it, from polled levels and sampled requests."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from coordinator.estimation.service_log import SAMPLES_KEPT, RawSample, Service, spread_over_levels
from node.dataplane.haproxy.samples import Sample

REMEMBERED = 600  # polls, and sampled requests


class SampledService:
    """Times are Unix time in ms, which is HAProxy's clock too."""

    def __init__(self) -> None:
        self.totals = Service()
        self._polls: deque[tuple[float, int]] = deque([(0.0, 0)], maxlen=REMEMBERED)
        self._spans: deque[tuple[float, float]] = deque(maxlen=REMEMBERED)
        self._samples: deque[RawSample] = deque(maxlen=SAMPLES_KEPT)

    def note_level(self, level: int, at_ms: float) -> None:
        self._polls.append((at_ms, level))

    def add(self, requests: int, samples: Sequence[Sample]) -> None:
        """`samples` stand for so many `requests`."""
        if not samples:
            return
        took_ms, costs, ended_ms = np.array([(each.service_ms, each.cost, each.ended_ms) for each in samples]).T
        began_ms = ended_ms - took_ms
        self._spans.extend(zip(began_ms, ended_ms, strict=True))
        # The last poll before a request misses a burst that came with it, and the samples miss what has not ended.
        polled_ms, polled = np.array(self._polls).T
        by_poll = polled[np.maximum(0, np.searchsorted(polled_ms, began_ms) - 1)]
        beginnings, ends = np.sort(np.array(self._spans).T)
        levels = 1 + np.maximum(by_poll, np.searchsorted(beginnings, began_ms) - np.searchsorted(ends, began_ms))
        for each, level in zip(samples, levels.astype(int).tolist(), strict=True):
            self._samples.append((each.service_ms, each.cost, level, level, 0))
        old, scale = self.totals, requests / len(samples)
        self.totals = Service(
            completed=old.completed + requests,
            work=old.work + scale * float(costs.sum()),
            served_ms=old.served_ms + scale * float(took_ms.sum()),
            time_at=old.time_at + spread_over_levels(levels, scale * took_ms / levels),
            ended_at=old.ended_at + spread_over_levels(levels, np.full(len(levels), scale)),
            sampled=old.sampled + len(samples),
            samples=tuple(self._samples),
        )
