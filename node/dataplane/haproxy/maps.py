"""A plan, its caps and a jury's tickets as the entries of HAProxy's two maps. `printing/choice.py` reads them."""

import math
from collections.abc import Mapping
from itertools import accumulate

from coordinator.routing.caps import CostCurve
from node.dataplane.haproxy.layout import LOAD_STEPS, NEVER_NS, SHARE_SCALE

NS_PER_MS = 1_000_000
# The parts of a value, between slashes. A tariff and a ticket begin alike, and each cap is followed by its slope.
ID, SERVER, FLOOR = 1, 2, 3
CAPS = _, _, HANDSHAKE_CAP = 4, 6, 8
"""The last is the limit on handshakes."""
FORCED_PICK_KEY, FORCED_PICK_NUMBER, FORCED_PICK_FORCES = 3, 4, 5
_DIGITS = 3
_WALL_NS = 4 * NEVER_NS


def cost_curve_entry(number: int, server: str, cost_curve: CostCurve, most: int | None = None) -> str:
    """From `most` requests on, any other site is better. Rounding spares the commands that would change nothing."""
    parts = [_rounded(cost_curve.floor_ms * NS_PER_MS)]
    for cap, slope_ms in (*cost_curve.caps, (0.0, 0.0), (0.0, 0.0))[:2]:
        parts += (round(cap * LOAD_STEPS), _rounded(slope_ms * NS_PER_MS / LOAD_STEPS))
    if most:
        parts += (most * LOAD_STEPS - 1, _WALL_NS)
    return "/".join(map(str, (number, server, *parts)))


def rivals_entry(margin_ms: float, numbers: list[int]) -> str:
    return "/".join(map(str, (_rounded(margin_ms * NS_PER_MS), *numbers)))


def share_entries(base: int, shares: Mapping[int, float]) -> dict[str, str]:
    """A range of draws for each site's number. In that order, a change of shares moves the bounds least."""
    numbers, total = sorted(shares), sum(shares.values())
    ends = [base + round(SHARE_SCALE * each / total) for each in accumulate(shares[number] for number in numbers)]
    ranges = zip([base, *ends], ends, numbers, strict=False)
    return {f"{low}:{end - 1}": str(number) for low, end, number in ranges if low < end}


def forced_pick_entry(first: int, forced_pick: int, number: int, server: str, forces: bool) -> tuple[str, str]:
    """Every ticket's range holds `first`, and HAProxy finds the oldest. It deletes that by the key in its value."""
    key = f"{first}:{first + forced_pick}"
    return key, "/".join(map(str, (number, server, key, forced_pick, int(forces))))


def _rounded(ns: float) -> int:
    ns = min(max(ns, -NEVER_NS), NEVER_NS)
    return round(round(ns, _DIGITS - math.floor(math.log10(abs(ns))))) if ns else 0
