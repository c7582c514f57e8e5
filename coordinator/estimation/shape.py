"""Finds the shape of the service curve, k and b.

There are two kinds of evidence. How often requests end at each level tells all if work is exponential, whatever the
order of service, and it counts the requests that have not ended. How long single requests took at their level tells
more as work is more regular. Both are compared only within a block, so work that grows is not taken for a queue.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from coordinator.estimation.service_log import LEVELS, Sample, spread_over_levels
from coordinator.model.arrays import Floats
from coordinator.model.curve import Curve

BLOCK = 256
TURNOVERS = 16
"""A block has at least so many requests, and so many for each worker, up to MOST_SAMPLES."""
MOST_SAMPLES = 2048
OVERLAP = 4
"""One request in so many also counts in the next block."""
MOST_NATS = 32.0
"""No shape is ruled out further, so that it can come back when the backends change."""
UNUSUAL_NATS = 5.0
"""Before any evidence, against shared cores, and against each b above 0."""
COLD_CONCURRENCY = 4
"""The guess at k without evidence. Then it is twice what has been seen to work, which draws the load that tests it."""
SETTLED = 0.95
"""k counts as learnt when it is this sure to be below a level that has been seen."""
LEAST_DISPERSION = 0.1
"""The model is only so exact, however regular the work."""
ALIKE_SHARE = 0.7
"""Where the requests that end account for less of the time, the others may be of another kind, not in a queue."""
OVERTAKING_NATS = 3.0
"""Against a line for k workers, for each request that overtook k others."""
IN_LINE_NATS = 0.15
"""Against shared cores, for each request that began far behind and overtook few."""
SMALL_POOL = 8
"""Only the very quickest request overtakes more others than this, and the work may have none such."""
_STEPS_PER_NAT = 8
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

    @property
    def held_ms(self) -> float:
        return float(self.time_at @ LEVELS)

    @property
    def alike(self) -> float:
        """The share of the time at the backends that the requests which were served account for."""
        return self.served_ms / self.held_ms if self.held_ms and self.ended_at.any() else 0.0

    def thin_out(self) -> None:
        """Begin the next block. A part stays, or a flood that came just now would have nothing to be compared with."""
        self.samples = self.samples[OVERLAP - 1 :: OVERLAP]
        self.time_at, self.ended_at = self.time_at / OVERLAP, self.ended_at / OVERLAP
        self.served_ms /= OVERLAP


class ShapeFit:
    """Weighs every k and b, for a line of waiting requests and for shared cores. With `concurrency`, k is known."""

    def __init__(self, concurrency: int | None) -> None:
        self._ks, self._rates, self._log_rates = _rates(concurrency)
        chance = -np.diff(1 / (self._ks + COLD_CONCURRENCY - 1), append=0.0)
        self._prior = np.log(chance)[:, None] - UNUSUAL_NATS * np.arange(2)[:, None, None] + 0 * _BATCHING
        self._nats = np.zeros_like(self._prior)
        self._block = _Block()
        self._fitted = self._highest = 0
        self._fitted_ms, self._proven = 0.0, False
        self._peers_nats = 0 * _BATCHING
        self.typical_ms = 0.0
        self._decide(self._nats)

    def add(self, samples: Sequence[Sample], time_at: Floats, ended_at: Floats, served_ms: float) -> None:
        """One reading's growth."""
        block = self._block
        block.samples += samples
        block.time_at, block.ended_at = block.time_at + time_at, block.ended_at + ended_at
        block.served_ms += served_ms
        count, highest = len(block.samples), max((sample.level for sample in samples), default=0)
        # While many requests stay on, it is not yet known whether they are in a queue.
        enough = count >= max(BLOCK, TURNOVERS * self.curve.concurrency) and block.alike > ALIKE_SHARE
        full = enough or count >= MOST_SAMPLES
        surprising = not self._sharing and any(sample.overtook >= self.curve.concurrency for sample in samples)
        # A few more requests among many cannot move the fit, unless they were where few have been, or others stay on.
        held_ms = block.held_ms
        grown = count >= 1.5 * self._fitted or held_ms > 1.5 * self._fitted_ms
        if not count or not (full or surprising or highest > self._highest or grown):
            return
        self._highest, self._fitted, self._fitted_ms = max(self._highest, highest), count, held_ms
        took_ms, work, first, mean, overtook = np.array(block.samples).T
        times_ms = np.maximum(took_ms / work, 1e-3)
        nats = self._nats + self._evidence(
            block, times_ms, (np.maximum(first, 1), np.maximum(mean, 1)), np.maximum(overtook, 0)
        )
        nats = np.maximum(nats - nats.max(), -MOST_NATS)
        self._decide(nats)
        if count >= BLOCK // 4 or not self._nats.any():
            among = np.maximum(1, mean if self._sharing else first)
            self.typical_ms = float(np.median(times_ms * self.curve.speeds(among) / among))
        if full:
            block.thin_out()
            self._nats, self._proven = nats, self.settled
            self._fitted, self._fitted_ms = len(block.samples), held_ms / OVERLAP

    def _evidence(self, block: _Block, times_ms: Floats, levels: tuple[Floats, Floats], overtook: Floats) -> Floats:
        """A gamma likelihood. In a line, the level at which a request began slows it; on shared cores, the mean."""
        count = len(times_ms)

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
        unfelt = self._against_unfelt_queues(times_ms, levels[1])
        ends = deviance(block.ended_at, block.time_at * LEVELS) if block.alike else 0 * unfelt
        # Regular requests that begin together end together, whatever the curve, so their ends say little.
        uneven = min(1.0, (2 * dispersion) ** 2)
        by_ends = min(uneven, 1 / dispersion) * min(1.0, block.alike / ALIKE_SHARE) ** 2
        by_ends *= min(1.0, block.alike) ** float(unfelt[ends.argmin()])
        # A long request shapes its own mean level, so uneven times cannot tell which order of service it is.
        singly -= uneven * singly.min(axis=1, keepdims=True)
        nats: Floats = -((1 / dispersion - by_ends) * singly + by_ends * ends).reshape(self._nats.shape)
        # In a line, overtaking settles k. So there it is only b that must answer for the quick requests.
        unfelt = unfelt.reshape(nats[1].shape)
        nats -= np.stack((unfelt * (_BATCHING > 0), unfelt))
        if self._proven:  # work that drifts can mislead one block, which must not be enough to overturn a known knee
            nats *= min(1.0, MOST_NATS / 2 / (float(nats.max() - nats.flat[self._nats.argmax()]) or 1.0))
        nats -= self._against_overtaking(levels[0], overtook, dispersion)[..., None]
        return nats

    def _against_overtaking(self, first: Floats, overtook: Floats, dispersion: float) -> Floats:
        """In a line a request overtakes fewer than k others. Where none wait, an uneven one overtakes any number."""
        most = float(overtook.max()) + 1
        too_many = len(overtook) - np.searchsorted(np.sort(overtook), self._ks)
        missed = np.log(np.clip(first[first > most], most, np.maximum(most, self._ks[:, None])) / most).sum(axis=1)
        missed *= min(1.0, dispersion, SMALL_POOL / most) ** 2
        # In a long line all times are alike, and would fit shared cores as well.
        shared = missed[-1] + IN_LINE_NATS * np.count_nonzero(first > 1.25 * most)
        return np.array([OVERTAKING_NATS * too_many + missed, shared + 0 * missed])

    def _against_unfelt_queues(self, times_ms: Floats, levels: Floats) -> Floats:
        """A queue slows the quick requests too. A new slow kind of request raises the level, and leaves them quick."""
        is_high = np.log(levels) > np.log(levels).mean()
        halves = np.flatnonzero(~is_high), np.flatnonzero(is_high)
        if min(map(len, halves)) < BLOCK // 64:
            return np.zeros(self._rates.shape[1])
        low, high = (np.log(np.quantile(times_ms[half], (0.15, 0.25, 0.35))) for half in halves)
        variance = (
            5 * (np.ptp(low) ** 2 / len(halves[0]) + np.ptp(high) ** 2 / len(halves[1])) + LEAST_DISPERSION**2 / 2
        )
        lower, higher = (spread_over_levels(levels[half], np.full(len(half), 1 / len(half))) for half in halves)
        unfelt: Floats = np.maximum(0, (lower - higher) @ self._log_rates - max(0, high[1] - low[1]))
        return unfelt**2 / (2 * float(variance))

    def consult(self, peers: Iterable[bytes]) -> None:
        """Take other sites' `against_batching`. They run the same service, and b is hard for one site to tell."""
        rows = [np.frombuffer(each, np.uint8) for each in peers if len(each) == len(_BATCHING)]
        against = np.sum([0 * _BATCHING, *rows], axis=0) / _STEPS_PER_NAT
        self._peers_nats = -np.minimum(against - against.min(), MOST_NATS / 2)
        self._decide(self._latest)

    def _decide(self, nats: Floats) -> None:
        self._latest, chances = nats, np.exp(nats + self._prior)
        by_batching = np.log(chances.sum((0, 1)))
        self.against_batching = bytes(min(255, int(_STEPS_PER_NAT * each)) for each in by_batching.max() - by_batching)
        """This site's own evidence against each b, in the form in which peers are told it."""
        batching = int((by_batching + self._peers_nats - UNUSUAL_NATS * (_BATCHING > 0)).argmax())
        by_order = chances[..., batching]
        up_to = by_order.sum(0).cumsum() / by_order.sum()
        self.curve = Curve(int(self._ks[np.searchsorted(up_to, 0.5)]), float(_BATCHING[batching]))
        self.settled = bool(self._ks[np.searchsorted(up_to, SETTLED)] < self._highest)
        self._sharing = bool(by_order[1].sum() > by_order[0].sum())
