"""How long sample requests take, and the fields by which the load generator and the sample backend talk."""

import math
import random
from enum import StrEnum

WORK_FIELD = "X-Work-Ms"
ID_FIELD = "X-Request-Id"
SITE_FIELD = "X-Site"  # percent-encoded
MAX_WORK_MS = 600_000.0
HEAVY_SIGMA = 1.2  # of the log-normal's logarithm: the 99th percentile is 8 times the mean


class Distribution(StrEnum):
    CONSTANT = "constant"
    EXPONENTIAL = "exponential"
    HEAVY = "heavy"


def draw_work_ms(distribution: str, mean_ms: float, rng: random.Random) -> float:
    match Distribution(distribution):
        case Distribution.CONSTANT:
            factor = 1.0
        case Distribution.EXPONENTIAL:
            factor = rng.expovariate(1.0)
        case Distribution.HEAVY:
            factor = math.exp(rng.gauss(-(HEAVY_SIGMA**2) / 2, HEAVY_SIGMA))
    return min(mean_ms * factor, MAX_WORK_MS)
