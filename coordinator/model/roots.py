"""The one root search of the cost models, the pair step and the best response."""

import math
from collections.abc import Callable

MAX_STEPS = 200
RELATIVE_WIDTH = 1e-14


def rising_root(function: Callable[[float], tuple[float, float]], low: float, high: float, start: float) -> float:
    """Where a rising function, given as (value, slope), crosses zero between `low` and `high`.

    Newton's method, with a bisection whenever a step leaves the bracket or does not shrink.
    The function returns a value of exactly 0 to accept a point.
    """
    point = min(max(start, low), high)
    step = step_before = 2 * (high - low)
    for _ in range(MAX_STEPS):
        value, slope = function(point)
        if value == 0:
            break
        if value < 0:
            low = point
        else:
            high = point
        newton = value / slope if slope > 0 else math.inf
        if not (low <= point - newton <= high and 2 * abs(newton) <= abs(step_before)):
            newton = point - (low + high) / 2
        step_before, step = step, newton
        point -= step
        if abs(step) <= RELATIVE_WIDTH * abs(point):
            break
    return point
