"""Synthetic workloads: when requests arrive, and how much work each one is.

A request's *work* is its service time on an idle backend, in ms. The load generator, the sample backend and the latency
benchmarks all draw from here. The generator passes the work that it drew to the backend in a header, so that the very
same requests can be replayed through different balancers.
"""

import math
import random
from collections.abc import Iterator
from enum import StrEnum

WORK_HEADER = "X-Work-Ms"
ID_HEADER = "X-Request-Id"
SITE_HEADER = "X-Site"
"""In a response: the percent-encoded name of the backend that served the request."""
FAIL_HEADER = "X-Fail"
"""In a request: an error status that any sample backend returns at once."""

MAX_WORK_MS = 600_000.0
HEAVY_SIGMA = 1.2
"""The standard deviation of the logarithm of heavy work. It puts the 99th percentile at 8 times the mean."""
SLOW_SHARE = 1 / 7
"""The share of slow requests in mixed work."""
QUICK_FACTOR = 0.01
"""The work of a quick request in mixed work, as a multiple of the mean of all."""

BURST_DUTY_CYCLE = 0.1
MEAN_BURST_REQUESTS = 40
GROUP_REQUESTS = (12, 48)
"""The least and the most requests in a group."""
GROUP_SPREAD = 0.02
"""The time over which a group arrives, as a share of the mean gap between groups."""
DRIFT_SIGMA = 0.35
DRIFT_CORRELATION = 0.9
"""The logarithm of a group's work is an AR(1) process: these are its standard deviation and lag-1 correlation."""


class Distribution(StrEnum):
    """How work varies from request to request."""

    CONSTANT = "constant"
    EXPONENTIAL = "exponential"
    HEAVY = "heavy"
    """Log-normal."""
    MIXED = "mixed"
    """Bimodal: many quick requests and a few slow ones."""


class Pattern(StrEnum):
    """How requests arrive."""

    POISSON = "poisson"
    BURSTS = "bursts"
    """An on-off Poisson process: on for a tenth of the time, at ten times the mean rate."""
    GROUPS = "groups"
    """Dozens of requests almost at once. Their mean work drifts from group to group."""


def draw_work_ms(distribution: str, mean_ms: float, rng: random.Random) -> float:
    match Distribution(distribution):
        case Distribution.CONSTANT:
            factor = 1.0
        case Distribution.EXPONENTIAL:
            factor = rng.expovariate(1.0)
        case Distribution.HEAVY:
            factor = math.exp(rng.gauss(-(HEAVY_SIGMA**2) / 2, HEAVY_SIGMA))
        case Distribution.MIXED:
            slow_factor = (1 - QUICK_FACTOR * (1 - SLOW_SHARE)) / SLOW_SHARE  # which brings the mean factor to 1
            factor = (slow_factor if rng.random() < SLOW_SHARE else QUICK_FACTOR) * rng.uniform(0.5, 1.5)
    return min(mean_ms * factor, MAX_WORK_MS)


def draw_arrivals(
    pattern: str, rate: float, start: float, end: float, rng: random.Random
) -> Iterator[tuple[float, float]]:
    """Yield each request's arrival time, and a factor on its work whose mean is 1.

    `rate` is the mean number of requests in one unit of time, which may be any unit. The requests of a group come in
    no particular order, and the last group may reach past `end`.
    """
    if not rate:
        return
    at = start
    match Pattern(pattern):
        case Pattern.POISSON:
            while (at := at + rng.expovariate(rate)) < end:
                yield at, 1.0
        case Pattern.BURSTS:
            cycle = MEAN_BURST_REQUESTS / rate
            while (at := at + rng.expovariate(1 / (cycle * (1 - BURST_DUTY_CYCLE)))) < end:
                burst_end = at + rng.expovariate(1 / (cycle * BURST_DUTY_CYCLE))
                yield from draw_arrivals(Pattern.POISSON, rate / BURST_DUTY_CYCLE, at, min(end, burst_end), rng)
                at = burst_end
        case Pattern.GROUPS:
            gap = sum(GROUP_REQUESTS) / 2 / rate
            drift = rng.gauss(0, DRIFT_SIGMA)
            while (at := at + rng.expovariate(1 / gap)) < end:
                drift = DRIFT_CORRELATION * drift + rng.gauss(0, DRIFT_SIGMA * math.sqrt(1 - DRIFT_CORRELATION**2))
                for _ in range(rng.randint(*GROUP_REQUESTS)):
                    yield at + rng.uniform(0, GROUP_SPREAD * gap), math.exp(drift - DRIFT_SIGMA**2 / 2)
