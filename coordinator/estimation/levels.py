"""Service times, totalled by how many requests were at the backends when each one began."""

from typing import NamedTuple

_SIGNIFICANT_BITS = 4


class Served(NamedTuple):
    requests: float = 0.0
    work: float = 0.0
    service_ms: float = 0.0
    squares_ms2: float = 0.0
    """The sum of each request's squared service time."""


def rounded_level(level: int) -> int:
    """Exact up to 16 and within 7% above, so that 100,000 requests at once need only about 120 levels."""
    shift = level.bit_length() - _SIGNIFICANT_BITS
    return level if shift <= 0 else (level + (1 << shift >> 1)) >> shift << shift


class LevelTotals:
    """Kept by a data plane that sees each request, for `Counters.by_level`."""

    def __init__(self) -> None:
        self._totals: dict[int, list[float]] = {}
        self._by_exact_level: dict[int, list[float]] = {}

    def add(self, level: int, work: float, service_ms: float) -> None:
        """`level` is the number in service just after this request was let through, so at least 1."""
        totals = self._by_exact_level.get(level)
        if totals is None:
            totals = self._by_exact_level[level] = self._totals.setdefault(rounded_level(level), [0.0] * 4)
        totals[0] += 1
        totals[1] += work
        totals[2] += service_ms
        totals[3] += service_ms * service_ms

    def read(self) -> dict[int, tuple[float, ...]]:
        """Each value has the fields of `Served`."""
        return {level: tuple(totals) for level, totals in self._totals.items()}
