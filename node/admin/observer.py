"""Watches a running site on behalf of the admin API and the log.

The `Observer` gathers `/status`, `/history`, `/readyz` and `/metrics` from the control plane and the data plane. The
daemon has it take a sample each second, which extends each service's `History` and logs what has changed.
"""

import logging
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version

from coordinator.estimation.counters import Counters
from node.admin import explain, metrics, status
from node.admin.schema import HistoryPoint, ServiceStatus, Status
from node.config import Config
from node.config.services import DEFAULT
from node.control.service import ServiceControl
from node.control.site import ControlPlane
from node.dataplane.contract import DataPlane
from node.process.clock import now_ms
from node.process.logs import LogWriter, RecentWarnings
from node.process.sockets import unused_socket_warnings
from node.tls.credentials import Credentials

log = logging.getLogger("nearload")

VERSION = version("nearload")
SAMPLE_INTERVAL_S = 1.0
HISTORY_SAMPLES = 300  # five minutes
RECENT_SAMPLES = 4  # recent averages span this many samples, and so three seconds
LOGGED_SHARE_CHANGE = 0.05  # a service's relay fractions are logged when one has moved by this much
MAX_LOGGED_SHARES = 8  # the largest ones, in one log line


class History:
    """One service's samples of the last minutes, and its averages over the last seconds."""

    def __init__(self) -> None:
        self._readings: deque[Counters] = deque([Counters()], maxlen=RECENT_SAMPLES)
        self._points: deque[tuple[float, HistoryPoint]] = deque(maxlen=HISTORY_SAMPLES)

    def add(self, counters: Counters, gap: float, cluster_latency_ms: float | None) -> None:
        self._readings.append(counters)
        point = HistoryPoint(age_s=0, gap=gap, latency_ms=self.latency_ms, cluster_latency_ms=cluster_latency_ms)
        self._points.append((now_ms(), point))

    @property
    def latency_ms(self) -> float | None:
        """The recent mean latency of this site's own users. None if no request has ended."""
        old, new = self._readings[0], self._readings[-1]
        ended = new.responded - old.responded
        return max(0.0, new.latency_ms - old.latency_ms) / ended if ended > 0 else None

    @property
    def actual_fractions(self) -> dict[str, float]:
        """The share of this site's recent work that was sent to each site, itself included."""
        old, new = self._readings[0].sent, self._readings[-1].sent
        sent = {site: work - old.get(site, 0) for site, work in new.items() if work > old.get(site, 0)}
        total = sum(sent.values())
        return {site: work / total for site, work in sent.items()}

    def points(self) -> list[HistoryPoint]:
        now = now_ms()
        return [{**point, "age_s": (now - at_ms) / 1000} for at_ms, point in self._points]


class Observer:
    """The admin API's view of the daemon. Methods that take a `name` are about the service of that name."""

    def __init__(
        self,
        site: ControlPlane,
        plane: DataPlane,
        credentials: Credentials | None,
        log_writer: LogWriter,
        recent_warnings: RecentWarnings,
    ) -> None:
        self._site = site
        self._plane = plane
        self._credentials = credentials
        self._log_writer = log_writer
        self._recent_warnings = recent_warnings
        self.reload_error: str | None = None
        """Why the last reload failed, if it did. The daemon sets it."""
        self._histories: defaultdict[str, History] = defaultdict(History)
        self._logged_states: dict[str, str] = {}
        self._logged_shares: dict[str, Mapping[str, float]] = {}

    @property
    def config(self) -> Config:
        return self._site.config

    def sample(self) -> None:
        """Extend the histories, and log changes and warnings. To be called every `SAMPLE_INTERVAL_S`."""
        services = self._site.services
        for name in self._histories.keys() - services.keys():
            del self._histories[name]
        for service in services.awake:
            own, history = service.state(), self._histories[service.name]
            history.add(service.counters, status.gap_of(service, own.report), status.cluster_latency_of(service, own))
            service.latency_ms = history.latency_ms  # for gossip, from which peers work out the cluster's mean
        self._log_member_changes()
        self._logged_shares = {name: self._log_share_changes(service) for name, service in services.items()}
        for warning in self._control_warnings():
            self._recent_warnings.log(warning)

    def status(self, name: str) -> Status:
        """The body of `/status`: the site, this service in full, and every service in brief."""
        config, credentials = self.config, self._credentials
        chosen = self._service_status(self._site.services[name], self._site.gossip.members.table)
        chosen["warnings"] = list(dict.fromkeys(self._all_warnings()))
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
            event_loop_lag_ms=self._site.lag.mean_ms,
            certificate_expires_at=credentials.expires_at if credentials else None,
            certificate_renew_by=credentials.current.renew_by if credentials else None,
            services={each.name: self._service_status(each, self._sent_to(each)) for each in self._taking_requests()},
        )

    def history(self, name: str) -> list[HistoryPoint]:
        return self._histories[name].points()

    def metrics(self) -> bytes:
        traffic = {name: list(self._plane.collect(name)) for name in self._site.services}
        return metrics.render(self.status(DEFAULT), self._log_writer.dropped, traffic)

    def why_not_ready(self, name: str) -> str | None:
        """The reason for a 503 from `/readyz`, or None. A site with no default service is ready if any service is."""
        service = self._site.services[name]
        services = [service] if service.takes_requests else self._taking_requests()
        reasons = [explain.why_not_ready(service) for service in services]
        return reasons[0] if all(reasons) else None

    def _control_warnings(self) -> Iterator[str]:
        yield from explain.warnings_of_site(self._site, now_ms())
        for name, service in self._site.services.items():
            yield from (explain.named(name, warning) for warning in explain.warnings_of(service))

    def _all_warnings(self) -> Iterator[str]:
        yield from self._control_warnings()
        for name in self._site.services:
            yield from (explain.named(name, warning) for warning in self._plane.warnings(name))
        yield from self._log_writer.warnings()
        yield from unused_socket_warnings()
        if self.reload_error:
            yield self.reload_error
        if self._credentials:
            yield from self._credentials.warnings()
        yield from self._recent_warnings.current()

    def _taking_requests(self) -> list[ServiceControl]:
        return [service for service in self._site.services.values() if service.takes_requests]

    def _sent_to(self, service: ServiceControl) -> set[str]:
        """The sites that get the service's requests, or would if they were not ejected."""
        return {*service.view.row.shares, *self._histories[service.name].actual_fractions, *service.ejected}

    def _service_status(self, service: ServiceControl, peers: Iterable[str]) -> ServiceStatus:
        return status.status_of(self._site, self._plane, service, peers, self._histories[service.name].actual_fractions)

    def _log_member_changes(self) -> None:
        gossip = self._site.gossip
        states: dict[str, str] = {}
        for name, member in gossip.members.table.items():
            link = gossip.prober.links.get(name)
            cut = member.state == "alive" and link and not link.up and link.round_trip.ms is not None
            states[name] = state = "alive, but not reachable from here" if cut else member.state
            if state != self._logged_states.get(name):
                level = logging.INFO if state in ("alive", "left") else logging.WARNING
                log.log(level, "member %r at %s: %s", name, member.record.address, state)
        self._logged_states = states

    def _log_share_changes(self, service: ServiceControl) -> Mapping[str, float]:
        """Log the service's relay fractions if they have moved enough, and return those that were last logged."""
        shares = service.view.row.shares
        old = self._logged_shares.get(service.name, {self.config.name: 1.0})
        if all(abs(shares.get(site, 0) - old.get(site, 0)) < LOGGED_SHARE_CHANGE for site in {*shares, *old}):
            return old
        largest = sorted(shares, key=shares.__getitem__, reverse=True)[:MAX_LOGGED_SHARES]
        listing = ", ".join(f"{site!r} {shares[site]:.0%}" for site in largest)
        log.info("%s", explain.named(service.name, f"fractions: {listing}"))
        return shares
