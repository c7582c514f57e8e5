"""The metrics that every data plane reports under the same names."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0)


def totals(
    *,
    ended: Mapping[tuple[str, str], int],
    errors: Mapping[str, int],
    retries: int,
    durations: Sequence[float],
    latency_s: float,
) -> Iterator[Metric]:
    """`ended` is by origin and class of status. `durations` counts the requests in each bucket, and those above."""
    requests = CounterMetricFamily(
        "nearload_requests", "Requests that have ended, by class of status.", labels=["origin", "code"]
    )
    for labels, count in ended.items():
        requests.add_metric(labels, count)
    yield requests
    failed = CounterMetricFamily(
        "nearload_errors", "Requests that this site failed, by Proxy-Status error type.", labels=["reason"]
    )
    for reason, count in errors.items():
        failed.add_metric([reason], count)
    yield failed
    yield CounterMetricFamily("nearload_retries", "Further tries of requests that failed.", value=retries)
    yield HistogramMetricFamily(
        "nearload_request_duration_seconds",
        "The time from the head of a user's request to the end of its answer.",
        buckets=list(zip([*map(str, BUCKETS_S), "+Inf"], accumulate(durations), strict=True)),
        sum_value=latency_s,
    )


def gauges(*, users: int, relays: int, tunnels: int, backends_up: Mapping[str, bool]) -> Iterator[Metric]:
    connections = GaugeMetricFamily("nearload_connections", "Open connections from clients.", labels=["listener"])
    connections.add_metric(["user"], users)
    connections.add_metric(["relay"], relays)
    yield connections
    yield GaugeMetricFamily("nearload_tunnels", "Open WebSockets and other tunnels.", value=tunnels)
    up = GaugeMetricFamily("nearload_backend_up", "1 unless the backend is out.", labels=["backend"])
    for url, is_up in backends_up.items():
        up.add_metric([url], is_up)
    yield up


def affinity(*, keys: int, evicted: int) -> Iterator[Metric]:
    yield GaugeMetricFamily("nearload_affinity_keys", "Affinity keys whose place is remembered.", value=keys)
    yield CounterMetricFamily("nearload_affinity_evictions", "Keys forgotten for lack of room.", value=evicted)
