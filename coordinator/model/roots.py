"""Safeguarded Newton's method in one variable.

The cost models, the pair step and the best response all search for the load at which a price (a marginal cost) reaches
some value. Prices rise with load and their derivatives are known, so Newton's method applies.
"""

import math
from collections.abc import Callable

MAX_STEPS = 200
STEP_TOLERANCE = 1e-14  # the search ends at a step smaller than this share of the point
PRICE_TOLERANCE = 1e-13  # prices that differ by less than this share of their size are equal but for rounding


def find_root(function: Callable[[float], tuple[float, float]], low: float, high: float, start: float) -> float:
    """Return the point between `low` and `high` at which an increasing function crosses zero.

    `function` returns its value and its derivative. It may return a value of exactly 0 to accept a point. A Newton step
    that leaves the bracket, or is more than half the step before last, is replaced by a bisection.
    """
    point = min(max(start, low), high)
    step = previous_step = 2 * (high - low)
    for _ in range(MAX_STEPS):
        value, slope = function(point)
        if value == 0:
            break
        if value < 0:
            low = point
        else:
            high = point
        newton = value / slope if slope > 0 else math.inf
        if not (low <= point - newton <= high and 2 * abs(newton) <= abs(previous_step)):
            newton = point - (low + high) / 2
        previous_step, step = step, newton
        point -= step
        if abs(step) <= STEP_TOLERANCE * abs(point):
            break
    return point


def log_residual(price: float, slope: float, wanted: float, idle: float) -> tuple[float, float]:
    """Return log((price − idle) / (wanted − idle)) and its derivative, as a function for `find_root` to zero.

    `slope` is the derivative of `price`, and `idle` is the price at no load. A queue's price is flat and then explodes
    near capacity. On this scale it is nearly straight, so Newton's method needs few steps.
    """
    if abs(price - wanted) <= PRICE_TOLERANCE * wanted:
        return 0.0, slope
    if price <= idle:
        return -1.0, 0.0
    return math.log((price - idle) / (wanted - idle)), slope / (price - idle)
