"""Plain numbers that requests add to, turned into Prometheus metrics only when someone asks."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator

from prometheus_client import Metric

from node.dataplane import traffic_metrics
from node.dataplane.builtin.faults import Fault

_CODES = ("none", "1xx", "2xx", "3xx", "4xx", "5xx")


class RequestStats:
    def __init__(self) -> None:
        self.arrivals = 0
        self.demand = 0.0
        self.pinned = 0.0
        self.sent: defaultdict[str, float] = defaultdict(float)
        self.rejected = 0.0
        self.open_requests = 0
        self.tunnels = 0
        self.latency_s = 0.0
        self.retries = 0
        self.durations = [0] * (len(traffic_metrics.BUCKETS_S) + 1)
        # By the first digit of the status, which may be up to 9.
        self.from_users = [0] * 10
        self.from_peers = [0] * 10
        self.errors = dict.fromkeys((fault.error for fault in Fault), 0)

    def count(self, from_peer: bool, status: int, took_s: float) -> None:
        if from_peer:
            self.from_peers[status // 100] += 1
        else:
            self.from_users[status // 100] += 1
            self.latency_s += took_s
            self.durations[bisect_left(traffic_metrics.BUCKETS_S, took_s)] += 1

    def metrics(self) -> Iterator[Metric]:
        ended = {
            (origin, code): count
            for origin, counts in (("user", self.from_users), ("peer", self.from_peers))
            for code, count in zip(_CODES, [*counts[:5], sum(counts[5:])], strict=True)
        }
        return traffic_metrics.totals(
            ended=ended, errors=self.errors, retries=self.retries, durations=self.durations, latency_s=self.latency_s
        )
