"""Finds the number of requests at once past which a backend gets slower instead of doing more.

A request that begins as the n-th takes S × max(1, n / k) on average. That holds for a pool of k workers with a queue,
and roughly for k cores that are shared. A server with no visible limit has no knee.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from coordinator.estimation.levels import rounded_level

MAX_CONCURRENCY = 16_384
PLAUSIBLE_NATS = 3.0
PRIOR_SLOPE = 2.0
"""In nats per factor of e. Where the data give only a lower bound, it puts the median about 40% above the bound."""
_CANDIDATES = sorted({rounded_level(level) for level in range(1, MAX_CONCURRENCY + 1)})

Table = Mapping[int, Sequence[float]]
"""Level to requests, their work and their time in ms."""


@dataclass(frozen=True, slots=True)
class Knee:
    quartiles: tuple[int, int, int]
    """Of k, given the data and the prior."""
    least: int
    most: int
    """The range of k that the data alone allow."""
    evidence: float
    """That there is a knee at all, in nats."""


def add_row(table: dict[int, list[float]], level: int, row: Sequence[float]) -> None:
    old = table.get(level)
    table[level] = list(row) if old is None else [old[0] + row[0], old[1] + row[1], old[2] + row[2]]


def service_ms(table: Table, concurrency: int) -> float:
    """S, if k is `concurrency`."""
    unqueued_ms = sum(row[2] * concurrency / level if level > concurrency else row[2] for level, row in table.items())
    return unqueued_ms / sum(row[1] for row in table.values())


def find_knee(table: Table, spread: float, expected: float) -> Knee:
    """Weigh every k by its gamma likelihood at dispersion `spread`, under a prior that peaks at `expected`."""
    rows = sorted((level, row[0], row[0] * row[2] / row[1]) for level, row in table.items())
    requests = sum(count for _, count, _ in rows)
    # Sums over the levels at or below k, and over those above it, kept up as k rises.
    below_ms = 0.0
    above = requests
    above_ms = sum(time_ms / level for level, _, time_ms in rows)
    above_logs = sum(count * math.log(level) for level, count, _ in rows)
    fits, passed, highest = [], 0, 3 * max(rows[-1][0], expected)
    for k in _CANDIDATES:
        while passed < len(rows) and rows[passed][0] <= k:
            level, count, time_ms = rows[passed]
            passed += 1
            below_ms += time_ms
            above -= count
            above_ms -= time_ms / level
            above_logs -= count * math.log(level)
        unqueued_ms = below_ms + k * max(above_ms, 0.0)
        fits.append(-(requests * math.log(unqueued_ms) + above_logs - above * math.log(k)) / spread)
        if k >= highest:
            break
    best = max(fits)
    allowed = [k for k, fit in zip(_CANDIDATES, fits, strict=False) if fit > best - PLAUSIBLE_NATS]
    return Knee(_quartiles(fits, best, expected), allowed[0], allowed[-1], best - fits[-1])


def _quartiles(fits: list[float], best: float, expected: float) -> tuple[int, int, int]:
    weights, previous, total = [], 0, 0.0
    for k, fit in zip(_CANDIDATES, fits, strict=False):
        prior = (k / expected if k < expected else expected / k) ** PRIOR_SLOPE * (k - previous) / k
        total += prior * math.exp(fit - best)
        weights.append(total)
        previous = k
    low, median, high = (
        next(k for k, weight in zip(_CANDIDATES, weights, strict=False) if weight >= share * total)
        for share in (0.25, 0.5, 0.75)
    )
    return low, median, high
