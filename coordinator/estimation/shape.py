"""Finds the shape of the service curve, k and b.

There are two kinds of evidence. How often requests end at each level tells all if work is exponential, whatever the
order of service, and it counts the requests that have not ended. How long single requests took at their level tells
more as work is more regular. Both are compared only within a block, so work that grows is not taken for a queue.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from coordinator.estimation.service_log import LEVELS, Sample, spread_over_levels
from coordinator.model.arrays import Floats
from coordinator.model.curve import Curve

BLOCK = 256
"""Requests."""
TURNOVERS = 16
ALIKE_SHARE = 0.25
LEAST_DISPERSION = 0.1
"""The model is only so exact, however regular the work."""
MOST_NATS = 32.0
"""No shape is ruled out further, so that it can come back when the backends change."""
OVERTAKING_NATS = 3.0
"""Against a pool of k, for each request that overtook k others."""
UNUSUAL_NATS = 6.0
"""Before any evidence, against shared cores, and against each b above 0."""
BATCHING_NATS = 4.0
COLD_CONCURRENCY = 4
"""The guess at k without evidence. Then it is twice what has been seen to work, which draws the load that tests it."""
SETTLED = 0.95
_BATCHING = np.array([0.0, *2.0 ** np.arange(-8, -1)])


@lru_cache(maxsize=8)
def _rates(concurrency: int | None) -> tuple[Floats, Floats, Floats]:
    """The candidates for k. Then, by level and candidate shape, the rate at which a request gets on, and its log."""
    ks, levels = LEVELS[1:] if concurrency is None else np.array([float(concurrency)]), np.maximum(LEVELS, 1)
    rates = np.array([Curve(int(k), b).speeds(levels) / levels for k in ks for b in _BATCHING]).T.copy()
    return ks, rates, np.log(rates)


class _Block:
    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self.time_at = self.ended_at = 0 * LEVELS
        self.served_ms = 0.0


class ShapeFit:
    """Weighs every k and b, for a line of waiting requests and for shared cores. With `concurrency`, k is known."""

    def __init__(self, concurrency: int | None) -> None:
        self._ks, self._rates, self._log_rates = _rates(concurrency)
        chance = -np.diff(1 / (self._ks + COLD_CONCURRENCY - 1), append=0.0)
        unusual = UNUSUAL_NATS * np.arange(2)[:, None, None] + BATCHING_NATS * (_BATCHING > 0)
        self._prior = np.log(chance)[:, None] - unusual
        self._nats = np.zeros_like(self._prior)
        self._block = _Block()
        self._fitted = self._highest = 0
        self.typical_ms = 0.0
        self._decide(self._nats)

    def add(self, samples: Sequence[Sample], time_at: Floats, ended_at: Floats, served_ms: float) -> None:
        """One reading's growth."""
        block = self._block
        block.samples += samples
        block.time_at, block.ended_at = block.time_at + time_at, block.ended_at + ended_at
        block.served_ms += served_ms
        count, highest = len(block.samples), max((sample.level for sample in samples), default=0)
        full = count >= BLOCK * min(max(1, self.curve.concurrency * TURNOVERS / BLOCK), 8)
        surprising = not self._sharing and any(sample.overtook >= self.curve.concurrency for sample in samples)
        # A few more requests among many cannot move the fit, unless they were where few have been.
        if not samples or not (full or surprising or highest > self._highest or count >= 1.5 * self._fitted):
            return
        self._highest, self._fitted = max(self._highest, highest), count
        took_ms, work, first, mean, overtook = np.array(block.samples).T
        times_ms = np.maximum(took_ms / work, 1e-3)
        nats = self._nats + self._evidence(block, times_ms, (first, mean))
        nats[0] -= OVERTAKING_NATS * (count - np.searchsorted(np.sort(overtook), self._ks))[:, None]
        nats = np.maximum(nats - nats.max(), -MOST_NATS)
        self._decide(nats)
        if count >= BLOCK // 4 or not self._nats.any():
            among = np.maximum(1, mean if self._sharing else first)
            self.typical_ms = float(np.median(times_ms * self.curve.speeds(among) / among))
        if full:
            self._nats, self._block, self._fitted = nats, _Block(), BLOCK // 16

    def _evidence(self, block: _Block, times_ms: Floats, levels: tuple[Floats, Floats]) -> Floats:
        """A gamma likelihood. In a line, the level at which a request began slows it; on shared cores, the mean."""
        count, ended, held_ms = len(times_ms), block.ended_at.sum(), float(block.time_at @ LEVELS)

        def deviance(counts: Floats, times_ms: Floats) -> Floats:
            used = len(np.trim_zeros(counts + times_ms, "b"))
            sizes, logs = times_ms[:used] @ self._rates[:used], counts[:used] @ self._log_rates[:used]
            per_request: Floats = np.log(sizes + 1e-9) - logs / counts.sum()
            return count * per_request

        ones = np.ones(count)
        singly = np.array([deviance(spread_over_levels(at, ones), spread_over_levels(at, times_ms)) for at in levels])
        order, best = np.unravel_index(singly.argmin(), singly.shape)
        sizes = times_ms * np.interp(levels[order], LEVELS, self._rates[:, best])
        dispersion = max(LEAST_DISPERSION, float(np.var(sizes / sizes.mean()) * count + 2) / (count + 1))
        # Where the requests that end account for little of the time, the others are of another kind, not in a queue.
        alike = min(1.0, block.served_ms / (ALIKE_SHARE * held_ms)) ** 2 if held_ms and ended else 0.0
        by_ends = alike / max(1.0, dispersion)
        nats: Floats = -(1 / dispersion - by_ends) * singly
        if by_ends:
            nats -= by_ends * deviance(block.ended_at, block.time_at * LEVELS)
        return nats.reshape(self._nats.shape)

    def _decide(self, nats: Floats) -> None:
        chances = np.exp(nats + self._prior)
        batching = int(chances.sum((0, 1)).argmax())
        by_order = chances[..., batching]
        up_to = by_order.sum(0).cumsum() / by_order.sum()
        self.curve = Curve(int(self._ks[np.searchsorted(up_to, 0.5)]), float(_BATCHING[batching]))
        self.settled = bool(self._ks[np.searchsorted(up_to, SETTLED)] < self._highest)
        self._sharing = bool(by_order[1].sum() > by_order[0].sum())
