"""nearload with HAProxy as its data plane ("steered HAProxy"), in the latency simulation.

HAProxy cannot ask the daemon about each request. Instead, the daemon polls HAProxy several times a second, and writes
two things for it to act on until the next poll:

- A *cost curve* for each site: the delay to expect there, by the number of requests that HAProxy has open to it.
- *Forced picks*, each of which sends one request to a given site, as a probe for outlier detection.

`SteeringDaemon.pick` plays HAProxy's part, and `_poll` the daemon's.
"""

import random
from collections import Counter, deque

from coordinator.balancer import Ending, RequestHandle
from coordinator.estimation.service_log import InFlightRequest, ServiceLog, ServiceTotals
from coordinator.routing.caps import CapSetter
from coordinator.routing.forced_picks import ForcedPicks
from coordinator.routing.outliers import PairedProbe, is_failure
from coordinator.routing.round_robin import RoundRobin
from nearload.lab.bench.latency.daemons import DaemonModel, NearloadPolicy
from nearload.lab.bench.latency.engine import PeerReport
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

    def __init__(self, number: int, cluster: NearloadPolicy, rng: random.Random) -> None:
        super().__init__(number, cluster, rng)
        balancer = self.balancer
        balancer.log = _SampledLog(self.clock.now_ms)
        balancer.router = self._setter = CapSetter(balancer.router.mode, balancer.plan, rng)
        self._by_plan = RoundRobin(rng)
        self._forced_picks = ForcedPicks(balancer.outliers)
        self._counts: Counter[str] = Counter()  # HAProxy's open requests, by site
        self._sent: Counter[str] = Counter()  # the requests since the last poll, by site
        self._unused: deque[tuple[int, str]] = deque()  # the forced picks that no request has taken yet
        # For each open request: the number of its forced pick, if any, and whether it left its planned site.
        self._marks: dict[RequestHandle, tuple[int | None, bool]] = {}
        self._poll()

    def pick(self, request: PlayedRequest) -> list[RequestHandle]:
        self._counts[self.name] = self.balancer.in_flight
        planned = self._by_plan.pick() or self.name
        if self._unused:
            number, site = self._unused.popleft()
        else:
            number, site = None, self._caps.choose(self.name, planned, self._counts)
        self._counts[site] += 1
        self._sent[site] += 1
        # HAProxy counts its relays itself, so the balancer does not.
        handle = self.balancer.force(site, is_load=site == self.name, is_demand=True)
        self._marks[handle] = number, site != planned
        return [handle]

    def on_end(self, handle: RequestHandle, ending: Ending, status: int, report: PeerReport | None) -> None:
        super().on_end(handle, ending, status, report)
        if handle not in self._marks:
            return
        number, diverted = self._marks.pop(handle)
        site, now_ms = handle.site, self.clock.now_ms
        self._counts[site] -= 1
        if report:
            self._setter.hear_of(site, now_ms, report.in_flight, self._counts[site])
        failed = None if ending is Ending.VOID else ending is not Ending.COMPLETE or is_failure(status)
        if failed is False:
            self._setter.served(site, handle.started_ms, now_ms - handle.started_ms, diverted)
        self._forced_picks.record(site, failed, number, now_ms)

    def _poll(self) -> None:
        """Read HAProxy's counts, and give it new weights, cost curves and forced picks."""
        now_ms, balancer = self.clock.now_ms, self.balancer
        self.clock.after(1000 * POLL_INTERVAL_S, self._poll)
        sent, stayed = self._sent.total(), self._sent[self.name]
        self._setter.count(now_ms, {**self._counts, self.name: balancer.in_flight}, stayed, sent - stayed)
        self._by_plan.follow(balancer.plan)
        self._caps = self._setter.caps(now_ms)
        self._unused += self._forced_picks.write(sent, len(self._unused), now_ms, self._site_for).items()
        self._sent.clear()

    def _site_for(self, probe: PairedProbe[str]) -> str | None:
        return self._setter.site_for(probe, self.balancer.outliers.ejected)
