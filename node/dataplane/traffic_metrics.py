"""The Prometheus metrics of traffic. Each data plane builds them with these functions, so that their names agree."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

# The upper bounds of the latency histogram's buckets.
BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0)


def totals(
    *,
    ended: Mapping[tuple[str, str], int],
    errors: Mapping[str, int],
    retries: int,
    durations: Sequence[float],
    latency_s: float,
) -> Iterator[Metric]:
    """Yield the request counters and the latency histogram.

    `ended` is keyed by origin ("user" or "peer") and status class ("2xx"), and `errors` by `Proxy-Status` error type.
    `durations` has a count, not cumulative, for each of `BUCKETS_S` and one for slower requests. `latency_s` is the sum
    of those requests' durations.
    """
    requests = CounterMetricFamily(
        "nearload_requests", "Requests that have ended, by class of status.", labels=["origin", "code"]
    )
    for labels, count in ended.items():
        requests.add_metric(labels, count)
    yield requests
    meaning = "Requests that this site failed, by Proxy-Status error type."
    yield labelled(CounterMetricFamily, "errors", meaning, "reason", errors)
    yield CounterMetricFamily("nearload_retries", "Retries of requests that failed.", value=retries)
    yield HistogramMetricFamily(
        "nearload_request_duration_seconds",
        "The time from the head of a user's request to the end of its response.",
        buckets=list(zip([*map(str, BUCKETS_S), "+Inf"], accumulate(durations), strict=True)),
        sum_value=latency_s,
    )


def gauges(*, users: int, relays: int, tunnels: int, backends_up: Mapping[str, bool]) -> Iterator[Metric]:
    """Yield the gauges of open connections, open tunnels and each backend's health."""
    connections = {"user": users, "relay": relays}
    yield labelled(GaugeMetricFamily, "connections", "Open connections from clients.", "listener", connections)
    yield GaugeMetricFamily("nearload_tunnels", "Open WebSockets and other tunnels.", value=tunnels)
    yield labelled(GaugeMetricFamily, "backend_up", "1 unless the backend is down or ejected.", "backend", backends_up)


def relayed_bytes(by_peer: Mapping[str, tuple[int, int]]) -> Metric:
    """The bytes of the requests that this site has relayed to each peer, and of their responses."""
    meaning = "Bytes of the requests relayed to each peer, and of the responses received from it."
    family = CounterMetricFamily("nearload_relayed_bytes", meaning, labels=["to", "direction"])
    for peer, (sent, received) in by_peer.items():
        family.add_metric([peer, "sent"], sent)
        family.add_metric([peer, "received"], received)
    return family


def affinity(*, keys: int, evicted: int) -> Iterator[Metric]:
    """Yield the size of the affinity table, and its evictions."""
    yield GaugeMetricFamily("nearload_affinity_keys", "Entries in the affinity table.", value=keys)
    yield CounterMetricFamily("nearload_affinity_evictions", "Entries evicted from a full table.", value=evicted)


def labelled(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    meaning: str,
    label: str,
    values: Mapping[str, float | None],
) -> Metric:
    """Build the metric `nearload_NAME`, with one label, and a series for each value that is not None."""
    family = kind(f"nearload_{name}", meaning, labels=[label])
    for key, value in values.items():
        if value is not None:
            family.add_metric([key], value)
    return family
