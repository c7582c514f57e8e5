"""The last minutes of a site, a point a second, and the recent averages that come from them."""

from collections import deque
from typing import NamedTuple

from coordinator.estimation.counters import Counters
from node.admin.schema import HistoryPoint

POINTS = 300
RECENT_READINGS = 4  # so "recent" is the last three seconds


class _Point(NamedTuple):
    at_ms: float
    gap: float
    latency_ms: float | None
    cluster_latency_ms: float | None


class History:
    def __init__(self) -> None:
        self._readings: deque[Counters] = deque([Counters()], maxlen=RECENT_READINGS)
        self._points: deque[_Point] = deque(maxlen=POINTS)

    def add(self, counters: Counters, gap: float, cluster_latency_ms: float | None, now_ms: float) -> None:
        self._readings.append(counters)
        self._points.append(_Point(now_ms, gap, self.latency_ms, cluster_latency_ms))

    @property
    def latency_ms(self) -> float | None:
        old, new = self._readings[0], self._readings[-1]
        answered = new.answered - old.answered
        return max(0.0, new.latency_ms - old.latency_ms) / answered if answered > 0 else None

    @property
    def actual_fractions(self) -> dict[str, float]:
        old, new = self._readings[0].sent, self._readings[-1].sent
        sent = {site: work - old.get(site, 0) for site, work in new.items() if work > old.get(site, 0)}
        total = sum(sent.values())
        return {site: work / total for site, work in sent.items()}

    def points(self, now_ms: float) -> list[HistoryPoint]:
        return [
            HistoryPoint(age_s=(now_ms - at_ms) / 1000, gap=gap, latency_ms=own, cluster_latency_ms=cluster)
            for at_ms, gap, own, cluster in self._points
        ]
