"""When sample requests arrive."""

import math
import random
from collections.abc import Iterator
from enum import StrEnum

ON_SHARE = 0.1
MEAN_BURST = 40  # requests
GROUP_SIZES = (12, 48)
GROUP_SPREAD = 0.02  # of the mean gap between groups
DRIFT_SIGMA = 0.35  # of the logarithm of a group's work
DRIFT_MEMORY = 0.9  # from one group to the next


class Pattern(StrEnum):
    POISSON = "poisson"
    BURSTS = "bursts"
    """On for a tenth of the time, at ten times the rate."""
    GROUPS = "groups"
    """Dozens at a time, and their work drifts from group to group."""


def draw_arrivals(
    pattern: str, rate: float, start: float, end: float, rng: random.Random
) -> Iterator[tuple[float, float]]:
    """Each request's time, and a factor on its work whose mean is 1. `rate` is the mean for each unit of time."""
    at = start
    if not rate:
        return
    match Pattern(pattern):
        case Pattern.POISSON:
            while (at := at + rng.expovariate(rate)) < end:
                yield at, 1.0
        case Pattern.BURSTS:
            cycle = MEAN_BURST / rate
            while (at := at + rng.expovariate(1 / (cycle * (1 - ON_SHARE)))) < end:
                until = at + rng.expovariate(1 / (cycle * ON_SHARE))
                yield from draw_arrivals(Pattern.POISSON, rate / ON_SHARE, at, min(end, until), rng)
                at = until
        case Pattern.GROUPS:
            gap, drift = sum(GROUP_SIZES) / 2 / rate, rng.gauss(0, DRIFT_SIGMA)
            while (at := at + rng.expovariate(1 / gap)) < end:
                drift = DRIFT_MEMORY * drift + rng.gauss(0, DRIFT_SIGMA * math.sqrt(1 - DRIFT_MEMORY**2))
                for _ in range(rng.randint(*GROUP_SIZES)):
                    yield at + rng.uniform(0, GROUP_SPREAD * gap), math.exp(drift - DRIFT_SIGMA**2 / 2)
