"""`GET /metrics`: a site's status and its data plane's counters in the Prometheus text format."""

from collections.abc import Iterable, Iterator, Mapping

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from node.admin.schema import MemberStatus, ServiceStatus, Status
from node.config.services import DEFAULT

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MEMBER_STATES = ("alive", "suspect", "dead", "left")
_OF_THE_SITE = frozenset({"nearload_connections", "nearload_haproxy_up"})  # of the data planes' metrics


def render(status: Status, own: Iterable[Metric], dataplane_metrics: Mapping[str, Iterable[Metric]]) -> bytes:
    """`status` is the default service's, whose figures have the plain names. `dataplane_metrics` are by service."""
    site, services = status["name"], status["services"]
    families = [*_site(status), *own, *_service(site, status), *dataplane_metrics[DEFAULT]]
    by_name: dict[str, Metric] = {}
    for name, service in services.items():
        for family in (*_service(site, service), *dataplane_metrics[name]):
            if family.name not in _OF_THE_SITE:
                _add_labelled(by_name, family, name)
    registry = CollectorRegistry()
    registry.register(_Ready([*families, *by_name.values()]))
    return generate_latest(registry)


def _add_labelled(families: dict[str, Metric], family: Metric, service: str) -> None:
    """Under a name of its own, so that a sum over the plain name stays the default service's."""
    name = _for_services(family.name)
    merged = families.setdefault(name, Metric(name, family.documentation, family.type))
    for sample in family.samples:
        merged.add_sample(_for_services(sample.name), {"service": service, **sample.labels}, sample.value)


def _for_services(name: str) -> str:
    return name.replace("nearload_", "nearload_by_service_", 1)


class _Ready(Collector):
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
    yield _gauge(
        "certificate_expiry_timestamp_seconds",
        "When the site's certificate or its CA expires.",
        status["certificate_expires_at"],
    )
    yield _gauge(
        "certificate_renew_by_timestamp_seconds",
        "From when the renewal of the site's certificate or its CA is overdue.",
        status["certificate_renew_by"],
    )
    yield from _cluster(status)


def _service(site: str, status: ServiceStatus) -> Iterator[Metric]:
    members = status["members"]
    shedding = status["limit"] is not None and status["concurrency_source"] != "configured"
    yield _gauge("ready", "1 while /readyz answers 200.", status["ready"])
    yield _gauge("draining", "1 while the site is drained or stopping.", status["draining"])
    yield _gauge("warnings", "Warnings in /status.", len(status["warnings"]))
    yield _gauge("in_flight_requests", "Open requests, those relayed away included.", status["in_flight"])
    yield _gauge("in_service_requests", "Requests at this site's backends.", status["in_service"])
    yield _gauge("queued_requests", "Requests that wait for a backend.", status["queued"])
    yield _gauge("concurrency", "Requests that the site works on at once, configured or learnt.", status["concurrency"])
    yield _gauge("limit_requests", "The limit on requests at the backends, if there is one.", status["limit"])
    yield _gauge("shedding", "1 while lasting overload is shed.", shedding)
    yield _gauge(
        "backend_health_ratio",
        "The usable share of the backends.",
        status["backend_health"] if status["hosted"] else None,
    )
    yield from _model(member for member in members if member["name"] == site)
    # A share that ends reads 0 instead of vanishing, so that graphs and averages see it.
    nothing = dict.fromkeys((member["name"] for member in members), 0.0)
    yield _gauges("fraction", "The planned share of this site's requests.", "to", nothing | status["fractions"])
    yield _gauges("actual_fraction", "The share really sent lately.", "to", nothing | status["actual_fractions"])
    ejected = nothing | dict.fromkeys(status["blamed"], 1.0)
    yield _gauges("blamed", "1 while a site fails requests that others serve, and gets only a trickle.", "to", ejected)
    yield _gauge("gap_ratio", "A bound on how far the cluster's cost is above the optimum.", status["gap"])
    exchanges = CounterMetricFamily("nearload_exchanges", "Pair exchanges that this site was in.", labels=["outcome"])
    for outcome, count in status["exchange_counts"].items():
        exchanges.add_metric([outcome], count)
    yield exchanges


def _model(own: Iterable[MemberStatus]) -> Iterator[Metric]:
    for site in own:
        yield _gauge("demand_per_second", "Work from this site's own users.", site["demand"])
        yield _gauge("load_per_second", "Work planned to run here, from all sites.", site["load"])
        yield _gauge("capacity_per_second", "Work that the backends can do.", site["capacity"])
        yield _gauge("use_ratio", "Planned load over capacity.", site["use"])
        yield _gauge("price_seconds", "The delay that one more request here adds in all.", _seconds(site["price_ms"]))
        yield _gauge("service_time_seconds", "Backend time per unit of work.", _seconds(site["service_ms"]))


def _cluster(status: Status) -> Iterator[Metric]:
    members = status["members"]
    peers = [member for member in members if member["name"] != status["name"]]
    yield _gauges(
        "round_trip_seconds",
        "The round trip to a peer; absent while no probe gets through.",
        "peer",
        {peer["name"]: _seconds(peer["rtt_ms"]) for peer in peers},
    )
    yield _gauges(
        "members",
        "Known sites, this one included.",
        "state",
        {state: sum(member["state"] == state for member in members) for state in MEMBER_STATES},
    )
    unreachable = sum(peer["state"] != "left" and peer["rtt_ms"] is None for peer in peers)
    yield _gauge("unreachable_peers", "Peers that have not shut down, and that no probe reaches.", unreachable)


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"nearload_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float | None]) -> Metric:
    family = GaugeMetricFamily(f"nearload_{name}", meaning, labels=[label])
    for key, value in values.items():
        if value is not None:
            family.add_metric([key], value)
    return family


def _seconds(milliseconds: float | None) -> float | None:
    return None if milliseconds is None else milliseconds / 1000
