"""How long sample requests take, and the fields by which the load generator and the sample backend talk."""

import math
import random
from enum import StrEnum

WORK_HEADER = "X-Work-Ms"
ID_HEADER = "X-Request-Id"
SITE_HEADER = "X-Site"  # percent-encoded
FAIL_HEADER = "X-Fail"  # the status with which any backend fails this request at once
MAX_WORK_MS = 600_000.0
HEAVY_SIGMA = 1.2  # of the log-normal's logarithm: the 99th percentile is 8 times the mean
SLOW_SHARE = 1 / 7
QUICK_FACTOR = 0.01  # of the mean of mixed work
BATCH_SLOWDOWN = 1 / 21  # a token takes 20 ms, plus 1 ms for each running request


class BackendKind(StrEnum):
    POOL = "pool"
    """Each worker takes one request, and the others wait in line."""
    CORES = "cores"
    """All requests run at once, on equal shares of the workers."""
    BATCHING = "batching"
    """As a pool, but each running request slows the others by BATCH_SLOWDOWN."""
    UNLIMITED = "unlimited"
    DATABASE = "database"
    """The requests of all sites wait for one pool."""


class Distribution(StrEnum):
    CONSTANT = "constant"
    EXPONENTIAL = "exponential"
    HEAVY = "heavy"
    MIXED = "mixed"


def progress_rate(kind: str, workers: int, running: int) -> float:
    """The ms of work that each running request does in one ms."""
    if kind == BackendKind.CORES:
        return min(1.0, workers / running)
    return 1 / (1 + BATCH_SLOWDOWN * (running - 1)) if kind == BackendKind.BATCHING else 1.0


def draw_work_ms(distribution: str, mean_ms: float, rng: random.Random) -> float:
    match Distribution(distribution):
        case Distribution.CONSTANT:
            factor = 1.0
        case Distribution.EXPONENTIAL:
            factor = rng.expovariate(1.0)
        case Distribution.HEAVY:
            factor = math.exp(rng.gauss(-(HEAVY_SIGMA**2) / 2, HEAVY_SIGMA))
        case Distribution.MIXED:
            slow = rng.random() < SLOW_SHARE
            factor = (1 - QUICK_FACTOR * (1 - SLOW_SHARE)) / SLOW_SHARE if slow else QUICK_FACTOR
            factor *= rng.uniform(0.5, 1.5)
    return min(mean_ms * factor, MAX_WORK_MS)
