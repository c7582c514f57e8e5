"""Steered HAProxy in the simulation: the daemon polls, learns from samples, and writes tariffs and tickets."""

import random
from collections import Counter, deque

from coordinator.estimation.service_log import InFlightRequest, ServiceLog, ServiceTotals
from coordinator.routing.caps import CapSetter
from coordinator.routing.forced_picks import ForcedPicks
from coordinator.routing.outliers import PairedProbe
from coordinator.routing.round_robin import RoundRobin
from nearload.lab.bench.latency.daemons import DaemonModel, NearloadBalancer
from nearload.lab.bench.latency.engine import SimulatedRequest
from node.dataplane.haproxy.levels import SampledService, Stay
from node.dataplane.haproxy.plane import POLL_INTERVAL_S


class _SampledLog(ServiceLog):
    """Tells only what HAProxy's log and statistics do."""

    def __init__(self, now_ms: float) -> None:
        super().__init__(now_ms)
        self._sampled = SampledService()
        self._stays: list[Stay] = []

    def end(self, local_request: InFlightRequest, now_ms: float, work: float) -> None:
        self._stays.append(Stay(now_ms - local_request[0], work, now_ms, local_request[1], self.level))
        super().end(local_request, now_ms, work)

    def read(self, now_ms: float) -> ServiceTotals:
        self._sampled.add_all(self._stays, self.level, now_ms)
        self._stays.clear()
        return self._sampled.totals


class _SteeringDaemon(DaemonModel):
    def __init__(self, number: int, cluster: NearloadBalancer, rng: random.Random) -> None:
        cluster.servers[number].log = _SampledLog(cluster.clock.now_ms)
        super().__init__(number, cluster, rng)
        self._router = self._setter = CapSetter(cluster.mode, self.plan, rng)
        self._by_plan, self._forced_picks = RoundRobin(rng), ForcedPicks(self.outliers)
        self._counts: Counter[str] = Counter()
        self._sent: Counter[str] = Counter()
        self._unused: deque[tuple[int, str]] = deque()
        self._marks: dict[SimulatedRequest, tuple[int | None, bool]] = {}
        self._poll(None)

    def pick(self, request: SimulatedRequest) -> int:
        self._arrivals += 1
        self.demand += 1
        self._counts[self.name] = self._server.in_flight
        planned = self._by_plan.pick() or self.name
        if self._unused:
            number, site = self._unused.popleft()
        else:
            number, site = None, self._caps.choose(self.name, planned, self._counts)
        self._counts[site] += 1
        self._sent[site] += 1
        self._marks[request] = number, site != planned
        return int(site)

    def on_response(self, request: SimulatedRequest) -> None:
        (number, diverted), site, now_ms = self._marks.pop(request), str(request.site), self._clock.now_ms
        self._counts[site] -= 1
        if site != self.name:
            self._setter.hear_of(site, now_ms, request.in_flight, self._counts[site])
        if not request.failed:
            self._setter.served(site, request.at_ms, request.latency_ms, diverted)
        if not request.shed:
            self._rejected += request.failed
            self._forced_picks.record(site, request.failed, number, now_ms)

    def _poll(self, _: None) -> None:
        now_ms = self._clock.now_ms
        self._clock.after(1000 * POLL_INTERVAL_S, self._poll)
        sent, stayed = self._sent.total(), self._sent[self.name]
        self._setter.count(now_ms, {**self._counts, self.name: self._server.in_flight}, stayed, sent - stayed)
        self._by_plan.follow(self.plan)
        self._caps = self._setter.caps(now_ms)
        self._unused += self._forced_picks.write(sent, len(self._unused), now_ms, self._site_for).items()
        self._sent.clear()

    def _site_for(self, probe: PairedProbe[str]) -> str | None:
        return self._setter.site_for(probe, self.outliers.ejected)


class SteeredBalancer(NearloadBalancer):
    kind = _SteeringDaemon
