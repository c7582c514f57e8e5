"""What one service has done in all of a site's HAProxy processes since the daemon started, whatever was reloaded.

Counts are exact, unless they are by status at frontends that several services share. Times come from samples.
"""

from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterator, Sequence

from prometheus_client import Metric

from node.dataplane import traffic_metrics
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.samples import LoggedRequest
from node.dataplane.haproxy.stats import CODES, Key, ServiceStats
from node.dataplane.traffic_metrics import BUCKETS_S

MAX_WAITING_SAMPLES = 2000
MAX_REMEMBERED_PEERS = 4096
_ORIGINS = {layout.USERS: "user", layout.RELAY: "peer"}


class TrafficTotals:
    def __init__(self) -> None:
        self.counts: Counter[Key] = Counter()
        self.demand = self.pinned = self.sent_home = 0
        self.rejected = 0.0
        self.sent_away: Counter[str] = Counter()
        self.answered = 0
        self.latency_ms = 0.0
        self._relayed = 0
        self._durations = [0.0] * (len(BUCKETS_S) + 1)
        # Either may come first: HAProxy counts at an answer's head.
        self._untimed = 0
        self._latencies_ms: deque[float] = deque(maxlen=MAX_WAITING_SAMPLES)

    def add(self, reading: ServiceStats, growth: Counter[Key], samples: Sequence[LoggedRequest], weight: int) -> None:
        """Each sample stands for `weight` requests."""
        counts = self.counts
        for sample in samples:
            if not reading.owns_frontends and sample.frontend in _ORIGINS and 100 <= sample.status < 600:
                growth["ended", _ORIGINS[sample.frontend], f"{sample.status // 100}xx"] += weight
            if sample.frontend == layout.USERS and sample.status >= 200:
                self._latencies_ms.append(sample.latency_ms)
                is_demand = sample.role != layout.TUNNELS and not (sample.notes.route or sample.notes.held_at)
                self.rejected += weight * (is_demand and bool(sample.failed))
        for key, change in growth.items():
            if key[0] == "sent":
                self._relayed += change
                if key[1] in self.sent_away or len(self.sent_away) < MAX_REMEMBERED_PEERS:
                    self.sent_away[key[1]] += change
            elif key[0] in ("ended", "error"):
                counts[key] += change
            else:
                counts[key[:1]] += change
        self.pinned += growth["pinned",] + growth["held relays",] + growth["held", str(layout.LOCAL_ID)]
        # HAProxy runs on while its counters are read one after another, so a difference of two may dip.
        may_move = counts["arrivals",] - counts["pinned",] - counts["waiting",]
        self.demand = max(self.demand, may_move - counts["held",])
        self.sent_home = max(self.sent_home, may_move - self._relayed)
        self._untimed += sum(growth["ended", "user", code] for code in CODES[1:])
        if self._untimed and self._latencies_ms:
            self._add_latency()

    def _add_latency(self) -> None:
        scale = self._untimed / len(self._latencies_ms)
        for latency_ms in self._latencies_ms:
            self.latency_ms += latency_ms * scale
            self._durations[bisect_left(BUCKETS_S, latency_ms / 1000)] += scale
        self.answered += self._untimed
        self._untimed = 0
        self._latencies_ms.clear()

    def metrics(self) -> Iterator[Metric]:
        counts = self.counts
        errors = ("http_request_error", "connection_limit_reached", "destination_unavailable", "connection_terminated")
        return traffic_metrics.totals(
            ended={(origin, code): counts["ended", origin, code] for origin in _ORIGINS.values() for code in CODES},
            errors={error: counts["error", error] for error in errors},
            retries=counts["retries",],
            durations=self._durations,
            latency_s=self.latency_ms / 1000,
        )
