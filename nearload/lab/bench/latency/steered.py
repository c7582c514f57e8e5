"""nearload with HAProxy as its data plane ("steered HAProxy"), in the latency simulation.

HAProxy cannot ask the daemon about each request. Instead, the daemon polls HAProxy several times a second, and writes
two things for it to act on until the next poll:

- A *cost curve* for each site: the delay to expect there, by the number of requests that HAProxy has open to it.
- *Forced picks*, each of which sends one request to a given site, as a probe for outlier detection.

`SteeringDaemon.pick` plays HAProxy's part, and `_poll` the daemon's.
"""

import random
from collections import Counter, deque

from coordinator.estimation.service_log import InFlightRequest, ServiceLog, ServiceTotals
from coordinator.routing.caps import CapSetter
from coordinator.routing.forced_picks import ForcedPicks
from coordinator.routing.outliers import PairedProbe
from coordinator.routing.round_robin import RoundRobin
from nearload.lab.bench.latency.daemons import DaemonModel, NearloadBalancer
from nearload.lab.bench.latency.results import PlayedRequest
from node.dataplane.haproxy.plane import POLL_INTERVAL_S
from node.dataplane.haproxy.service_log import EndedRequest, SampledServiceLog


class _SampledLog(ServiceLog):
    """Gives the meter only what the daemon can reconstruct from HAProxy's request log and statistics."""

    def __init__(self, now_ms: float) -> None:
        super().__init__(now_ms)
        self._sampled = SampledServiceLog()
        self._unreported: list[EndedRequest] = []

    def end(self, local_request: InFlightRequest, now_ms: float, work: float) -> None:
        began_ms, in_flight_at_start, *_ = local_request
        self._unreported.append(EndedRequest(now_ms - began_ms, work, now_ms, in_flight_at_start, self.level))
        super().end(local_request, now_ms, work)

    def read(self, now_ms: float) -> ServiceTotals:
        self._sampled.add_all(self._unreported, self.level, now_ms)
        self._unreported.clear()
        return self._sampled.totals


class SteeringDaemon(DaemonModel):
    """One site's daemon together with its HAProxy."""

    def __init__(self, number: int, cluster: NearloadBalancer, rng: random.Random) -> None:
        cluster.sites[number].log = _SampledLog(cluster.clock.now_ms)
        super().__init__(number, cluster, rng)
        self._router = self._setter = CapSetter(cluster.mode, self.plan, rng)
        self._by_plan = RoundRobin(rng)
        self._forced_picks = ForcedPicks(self.outliers)
        self._counts: Counter[str] = Counter()  # HAProxy's open requests, by site
        self._sent: Counter[str] = Counter()  # the requests since the last poll, by site
        self._unused: deque[tuple[int, str]] = deque()  # the forced picks that no request has taken yet
        # For each open request: the number of its forced pick, if any, and whether it left its planned site.
        self._marks: dict[PlayedRequest, tuple[int | None, bool]] = {}
        self._poll()

    def pick(self, request: PlayedRequest) -> int:
        self._arrivals += 1
        self.demand += 1
        self._counts[self.name] = self._site.in_flight
        planned = self._by_plan.pick() or self.name
        if self._unused:
            number, site = self._unused.popleft()
        else:
            number, site = None, self._caps.choose(self.name, planned, self._counts)
        self._counts[site] += 1
        self._sent[site] += 1
        self._marks[request] = number, site != planned
        return int(site)

    def on_response(self, request: PlayedRequest) -> None:
        number, diverted = self._marks.pop(request)
        site, now_ms = str(request.site), self._clock.now_ms
        self._counts[site] -= 1
        if site != self.name:
            self._setter.hear_of(site, now_ms, request.reported_in_flight, self._counts[site])
        if not request.failed:
            self._setter.served(site, request.at_ms, request.latency_ms, diverted)
        if not request.shed:
            self._rejected += request.failed
            self._forced_picks.record(site, request.failed, number, now_ms)

    def _poll(self) -> None:
        """Read HAProxy's counts, and give it new weights, cost curves and forced picks."""
        now_ms = self._clock.now_ms
        self._clock.after(1000 * POLL_INTERVAL_S, self._poll)
        sent, stayed = self._sent.total(), self._sent[self.name]
        self._setter.count(now_ms, {**self._counts, self.name: self._site.in_flight}, stayed, sent - stayed)
        self._by_plan.follow(self.plan)
        self._caps = self._setter.caps(now_ms)
        self._unused += self._forced_picks.write(sent, len(self._unused), now_ms, self._site_for).items()
        self._sent.clear()

    def _site_for(self, probe: PairedProbe[str]) -> str | None:
        return self._setter.site_for(probe, self.outliers.ejected)
