"""What the admin API and the log are told of a running site."""

import logging
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import NamedTuple

from prometheus_client import Metric

from coordinator.estimation.counters import Counters
from node.admin import explain, status
from node.admin.explain import named
from node.admin.schema import HistoryPoint, ServiceStatus, Status
from node.control.service import ServiceControl
from node.control.site import ControlPlane
from node.dataplane.contract import DataPlane
from node.tls.credentials import Credentials

VERSION = version("nearload")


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


log = logging.getLogger("nearload")

NOTABLE_SHARE = 0.05
SHARES_LOGGED = 8


class Journal:
    def __init__(self, site: ControlPlane) -> None:
        self._site = site
        self._states: dict[str, str] = {}
        self._shares: dict[str, Mapping[str, float]] = {}

    def note_changes(self) -> None:
        gossip = self._site.gossip
        states: dict[str, str] = {}
        for name, member in gossip.members.table.items():
            link = gossip.prober.links.get(name)
            cut = member.state == "alive" and link and not link.up and link.round_trip.ms is not None
            states[name] = state = "alive, but not reachable from here" if cut else member.state
            if state != self._states.get(name):
                level = logging.INFO if state in ("alive", "left") else logging.WARNING
                log.log(level, "member %r at %s: %s", name, member.record.address, state)
        self._states = states
        self._shares = {name: self._note_row(service) for name, service in self._site.services.items()}

    def _note_row(self, service: ServiceControl) -> Mapping[str, float]:
        """Returns the row as it was last logged."""
        shares, old = service.view.row.shares, self._shares.get(service.name, {service.config.name: 1.0})
        if all(abs(shares.get(site, 0) - old.get(site, 0)) < NOTABLE_SHARE for site in {*shares, *old}):
            return old
        largest = sorted(shares, key=shares.__getitem__, reverse=True)[:SHARES_LOGGED]
        log.info(
            "%s", named(service.name, "fractions: " + ", ".join(f"{site!r} {shares[site]:.0%}" for site in largest))
        )
        return shares


class Observer:
    def __init__(self, site: ControlPlane, plane: DataPlane) -> None:
        self._site, self._plane = site, plane
        self._journal = Journal(site)
        self._histories: defaultdict[str, History] = defaultdict(History)

    def keep_up(self, now_ms: float) -> None:
        """Expected once a second."""
        for name in self._histories.keys() - self._site.services.keys():
            del self._histories[name]
        for service in self._site.services.awake:
            own, history = service.state(), self._histories[service.name]
            gap, latency_ms = status.gap_of(service, own.report), status.cluster_latency_of(service, own)
            history.add(service.counters, gap, latency_ms, now_ms)
            service.latency_ms = history.latency_ms
        self._journal.note_changes()

    def status(self, name: str, warnings: Iterable[str], credentials: Credentials | None, now_ms: float) -> Status:
        """`warnings` are the daemon's own."""
        site, config = self._site, self._site.config
        chosen = self._of_service(site.services[name], site.gossip.members.table, now_ms)
        everything = [*self.warnings(now_ms), *self._plane_warnings(), *warnings]
        chosen["warnings"] = list(dict.fromkeys(everything))
        chosen["ready"] = self.why_not_ready(name) is None
        return Status(
            name=config.name,
            cluster=config.cluster,
            version=VERSION,
            strategy=config.strategy,
            model=config.model,
            dataplane=config.dataplane.kind,
            service=name,
            **chosen,
            certificate_expires_at=credentials.expires_at if credentials else None,
            certificate_renew_by=credentials.current.renew_by if credentials else None,
            services={each.name: self._of_service(each, self._sent_to(each), now_ms) for each in self._offered()},
        )

    def history(self, name: str, now_ms: float) -> list[HistoryPoint]:
        return self._histories[name].points(now_ms)

    def collect(self) -> dict[str, Iterable[Metric]]:
        return {name: list(self._plane.collect(name)) for name in self._site.services}

    def why_not_ready(self, name: str) -> str | None:
        """In the place of a default service that a site lacks stands the readiest of the others."""
        service = self._site.services[name]
        services = [service] if service.takes_requests else self._offered()
        reasons = [explain.why_not_ready(service) for service in services]
        return reasons[0] if all(reasons) else None

    def warnings(self, now_ms: float) -> Iterator[str]:
        """Those of the control plane."""
        yield from explain.warnings_of_site(self._site, now_ms)
        for name, service in self._site.services.items():
            yield from (explain.named(name, warning) for warning in explain.warnings_of(service))

    def _plane_warnings(self) -> Iterator[str]:
        for name in self._site.services:
            yield from (explain.named(name, warning) for warning in self._plane.warnings(name))

    def _offered(self) -> list[ServiceControl]:
        return [service for service in self._site.services.values() if service.takes_requests]

    def _sent_to(self, service: ServiceControl) -> set[str]:
        return {*service.view.row.shares, *self._histories[service.name].actual_fractions, *service.ejected}

    def _of_service(self, service: ServiceControl, peers: Iterable[str], now_ms: float) -> ServiceStatus:
        return status.status_of(
            self._site,
            service,
            peers=peers,
            counters=self._plane.read(service.name),
            actual_fractions=self._histories[service.name].actual_fractions,
            warnings=[*explain.warnings_of(service), *self._plane.warnings(service.name)],
            now_ms=now_ms,
        )
