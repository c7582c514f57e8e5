"""Plain numbers that requests add to, turned into Prometheus metrics only when someone asks."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily

from coordinator.levels import LevelTotals
from node.forwarder.faults import Fault

BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0)
_CODES = ("none", "1xx", "2xx", "3xx", "4xx", "5xx")


class Tally:
    def __init__(self) -> None:
        self.arrivals = 0
        self.demand = 0.0
        self.pinned = 0.0
        self.sent: defaultdict[str, float] = defaultdict(float)
        self.completed = 0
        self.completed_work = 0.0
        self.service_s = 0.0
        self.levels = LevelTotals()
        self.in_flight = 0
        self.tunnels = 0
        self.latency_s = 0.0
        self.retries = 0
        self.durations = [0] * (len(BUCKETS_S) + 1)
        # By the first digit of the status, which may be up to 9.
        self.from_users = [0] * 10
        self.from_peers = [0] * 10
        self.errors = dict.fromkeys((fault.error for fault in Fault), 0)

    def metrics(self) -> Iterator[Metric]:
        requests = CounterMetricFamily(
            "nearload_requests", "Requests that have ended, by class of status.", labels=["origin", "code"]
        )
        for origin, counts in (("user", self.from_users), ("peer", self.from_peers)):
            for code, count in zip(_CODES, [*counts[:5], sum(counts[5:])], strict=True):
                requests.add_metric([origin, code], count)
        yield requests
        errors = CounterMetricFamily(
            "nearload_errors", "Requests that this site failed, by Proxy-Status error type.", labels=["reason"]
        )
        for reason, count in self.errors.items():
            errors.add_metric([reason], count)
        yield errors
        yield CounterMetricFamily("nearload_retries", "Further tries of requests that failed.", value=self.retries)
        yield HistogramMetricFamily(
            "nearload_request_duration_seconds",
            "The time from the head of a user's request to the end of its answer.",
            buckets=list(zip([*map(str, BUCKETS_S), "+Inf"], accumulate(self.durations), strict=True)),
            sum_value=self.latency_s,
        )
