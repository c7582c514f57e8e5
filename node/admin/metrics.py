"""Renders `GET /metrics`: a site's status and its data plane's traffic metrics, in the Prometheus text format.

The plain names (`nearload_ready`) describe the site and its default service. Every service's metrics appear again under
names of their own, with a `service` label (`nearload_by_service_ready`). Sharing the plain names would make a sum over
one of them count the default service twice.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from node.admin.schema import ServiceStatus, Status
from node.config.services import DEFAULT
from node.dataplane.traffic_metrics import labelled

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MEMBER_STATES = ("alive", "suspect", "dead", "left")
_SITE_WIDE = frozenset({"nearload_connections", "nearload_haproxy_up"})  # traffic metrics that belong to no service


def render(status: Status, dropped_log_lines: int, traffic: Mapping[str, Iterable[Metric]]) -> bytes:
    """`status` is that of the default service. `traffic` holds the data plane's metrics for each service."""
    site = status["name"]
    dropped = CounterMetricFamily("nearload_log_lines_dropped", "Log lines that were not written.", dropped_log_lines)
    families = [*_site(status), dropped, *_service(site, status), *traffic[DEFAULT]]
    by_service: dict[str, Metric] = {}
    for name, service in status["services"].items():
        for family in (*_service(site, service), *traffic[name]):
            if family.name not in _SITE_WIDE:
                _add_by_service(by_service, family, name)
    registry = CollectorRegistry()
    registry.register(_Snapshot([*families, *by_service.values()]))
    return generate_latest(registry)


def _add_by_service(families: dict[str, Metric], family: Metric, service: str) -> None:
    """Copy one service's samples into the `by_service` counterpart of their family."""
    name = _by_service_name(family.name)
    merged = families.setdefault(name, Metric(name, family.documentation, family.type))
    for sample in family.samples:
        merged.add_sample(_by_service_name(sample.name), {"service": service, **sample.labels}, sample.value)


def _by_service_name(name: str) -> str:
    return name.replace("nearload_", "nearload_by_service_", 1)


class _Snapshot(Collector):
    """A collector of metrics that are already built. It leaves out those with no known value."""

    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return (family for family in self._families if family.samples)


def _site(status: Status) -> Iterator[Metric]:
    facts = {
        "site": status["name"],
        "cluster_name": status["cluster"],  # Prometheus set-ups commonly keep `cluster` for a label of their own
        "version": status["version"],
        "routing": status["routing"],
        "strategy": status["strategy"],
        "model": status["model"],
        "dataplane": status["dataplane"],
    }
    info = GaugeMetricFamily("nearload_info", "Always 1. The labels name the site and its modes.", labels=list(facts))
    info.add_metric(list(facts.values()), 1)
    yield info
    lag_s = _seconds(status["event_loop_lag_ms"])
    yield _gauge("event_loop_lag_seconds", "How late the daemon's timers have fired lately.", lag_s)
    expiry, renew_by = status["certificate_expires_at"], status["certificate_renew_by"]
    yield _gauge("certificate_expiry_timestamp_seconds", "When the site's certificate or its CA expires.", expiry)
    yield _gauge("certificate_renew_by_timestamp_seconds", "When the certificate or its CA must be renewed.", renew_by)
    members = status["members"]
    peers = [member for member in members if member["name"] != status["name"]]
    trips = {peer["name"]: _seconds(peer["rtt_ms"]) for peer in peers}
    yield _gauges("round_trip_seconds", "The round trip to a peer; absent while no probe gets through.", "peer", trips)
    states = {state: sum(member["state"] == state for member in members) for state in MEMBER_STATES}
    yield _gauges("members", "Known sites, this one included.", "state", states)
    unreachable = sum(peer["state"] != "left" and peer["rtt_ms"] is None for peer in peers)
    yield _gauge("unreachable_peers", "Peers that have not shut down, and that no probe reaches.", unreachable)


def _service(site: str, status: ServiceStatus) -> Iterator[Metric]:
    members = status["members"]
    shedding = status["limit"] is not None and status["concurrency_source"] != "configured"
    yield _gauge("ready", "1 while /readyz returns 200.", status["ready"])
    yield _gauge("draining", "1 while the site is drained or stopping.", status["draining"])
    yield _gauge("warnings", "Warnings in /status.", len(status["warnings"]))
    yield _gauge("in_flight_requests", "Open requests, those relayed away included.", status["in_flight"])
    yield _gauge("in_service_requests", "Requests at this site's backends.", status["in_service"])
    yield _gauge("queued_requests", "Requests that wait for a backend.", status["queued"])
    yield _gauge("concurrency", "Requests that the site works on at once, configured or learnt.", status["concurrency"])
    yield _gauge("limit_requests", "The limit on requests at the backends, if there is one.", status["limit"])
    yield _gauge("shedding", "1 while lasting overload is shed.", shedding)
    health = status["backend_health"] if status["hosted"] else None
    yield _gauge("backend_health_ratio", "The usable share of the backends.", health)
    own = next(member for member in members if member["name"] == site)
    yield _gauge("demand_per_second", "Work from this site's own users.", own["demand"])
    yield _gauge("load_per_second", "Work planned to run here, from all sites.", own["load"])
    yield _gauge("capacity_per_second", "Work that the backends can do.", own["capacity"])
    yield _gauge("use_ratio", "Utilisation: planned load over capacity.", own["use"])
    yield _gauge("price_seconds", "The total delay that one more request here adds.", _seconds(own["price_ms"]))
    yield _gauge("service_time_seconds", "Backend time per unit of work.", _seconds(own["service_ms"]))
    # A share that ends reads 0 instead of vanishing, so that graphs and averages see it.
    zeros = dict.fromkeys((member["name"] for member in members), 0.0)
    yield _gauges("fraction", "The planned share of this site's requests.", "to", zeros | status["fractions"])
    yield _gauges("actual_fraction", "The share really sent lately.", "to", zeros | status["actual_fractions"])
    ejected = zeros | dict.fromkeys(status["blamed"], 1.0)
    yield _gauges("blamed", "1 while a site is ejected for failing requests that others serve.", "to", ejected)
    yield _gauge("gap_ratio", "A bound on how far the cluster's cost is above the optimum.", status["gap"])
    outcomes = status["exchange_counts"]
    yield labelled(CounterMetricFamily, "exchanges", "Pair exchanges that this site was in.", "outcome", outcomes)


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"nearload_{name}", meaning, value)


_gauges = partial(labelled, GaugeMetricFamily)


def _seconds(milliseconds: float | None) -> float | None:
    return None if milliseconds is None else milliseconds / 1000
