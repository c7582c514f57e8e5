"""nearload with HAProxy as its data plane ("steered HAProxy"), in the latency simulation.

HAProxy cannot ask the daemon about each request. Instead, the daemon polls HAProxy several times a second, and writes
two things for it to act on until the next poll:

- A *cost curve* for each site: the delay to expect there, by the number of requests that HAProxy has open to it.
- *Forced picks*, each of which sends one request to a given site, as a probe for outlier detection.

`SteeringDaemon.pick` plays HAProxy's part, and `_poll` the daemon's. The inherited balancer stands in for HAProxy's own
queue and counters. What the daemon learns from HAProxy's log goes to a `PolledBalancer`, as on a real site.
"""

import random
from collections import Counter, deque
from dataclasses import replace

from coordinator.balancer.handle import Ending, RequestHandle
from coordinator.balancer.polled import LoggedTry, PolledBalancer
from coordinator.balancer.retries import is_unavailable
from coordinator.estimation.counters import Counters
from coordinator.routing.cost_curves import CostCurveRouter
from coordinator.routing.forced_picks import ForcedPicks
from coordinator.routing.outliers import PairedProbe
from coordinator.routing.round_robin import RoundRobin
from nearload.lab.bench.latency.daemons import DaemonModel, NearloadPolicy, Response
from nearload.lab.bench.latency.results import PlayedRequest
from node.dataplane.contract import routing_mode
from node.dataplane.haproxy.plane import POLL_INTERVAL_S
from node.dataplane.haproxy.service_log import EndedRequest, SampledServiceLog


class SteeringDaemon(DaemonModel):
    """One site's daemon together with its HAProxy."""

    def __init__(self, number: int, cluster: NearloadPolicy, rng: random.Random) -> None:
        super().__init__(number, cluster, rng)
        self._polled = PolledBalancer(self.name, None, rng, self.clock.now_ms, lambda _: None)
        self._router = CostCurveRouter(routing_mode(self.config), self.balancer.plan, rng)
        self._forced_picks = ForcedPicks(self._polled.outliers)
        self._service_log = SampledServiceLog()
        self._ended: list[EndedRequest] = []  # the local requests that HAProxy has logged since the last reading
        self._by_plan = RoundRobin(rng)
        self._counts: Counter[str] = Counter()  # HAProxy's open requests, by site
        self._sent: Counter[str] = Counter()  # the requests since the last poll, by site
        self._unused: deque[tuple[int, str]] = deque()  # the forced picks that no request has taken yet
        self._numbers: dict[RequestHandle, int | None] = {}  # each open first try, with its forced pick's number
        self._poll()

    def pick(self, request: PlayedRequest) -> list[RequestHandle]:
        self._counts[self.name] = self.balancer.in_flight
        planned = self._by_plan.pick(avoid=self._polled.excluded) or self.name
        if self._unused:
            number, site = self._unused.popleft()
        else:
            number, site = None, self._rules.choose(self.name, planned, self._counts)
        self._counts[site] += 1
        self._sent[site] += 1
        handle = self.balancer.force(site, is_load=site == self.name, is_demand=True)
        self._numbers[handle] = number
        return [handle]

    def on_end(self, handle: RequestHandle, ending: Ending, response: Response) -> None:
        site, now_ms, status = handle.site, self.clock.now_ms, response.status
        took_ms = now_ms - handle.started_ms
        if handle.local:
            served = ending is Ending.COMPLETE and self._polled.was_work(site, status, took_ms)
            refused = ending is Ending.COMPLETE and not served and is_unavailable(status)
            self._ended.append(EndedRequest(took_ms, served, now_ms, handle.local[1], self.balancer.in_flight, refused))
        super().on_end(handle, ending, response)
        if handle in self._numbers:
            self._counts[site] -= 1
            if response.report:
                self._router.hear_of(site, now_ms, response.report.in_flight, self._counts[site])
            body = now_ms - response.at_ms, self.cluster.scene.traffic.response_bytes
            probe = self._forced_picks.probe_of(self._numbers.pop(handle), site)
            self._polled.replay(LoggedTry(site, ending, status, took_ms, None, *body), probe, now_ms)

    def read(self, now_ms: float) -> Counters:
        counters = super().read(now_ms)
        self._service_log.add_all(self._ended, counters.in_service, now_ms)
        self._ended.clear()
        excess_ms, ejected = self._polled.excess_travel_ms(counters.demand), self._polled.outliers.ejected
        return replace(counters, service=self._service_log.totals, ejected=ejected, excess_travel_ms=excess_ms)

    def _poll(self) -> None:
        """Read HAProxy's counts, and give it new shares, cost curves and forced picks."""
        now_ms, plan = self.clock.now_ms, self.balancer.plan
        self.clock.after(1000 * POLL_INTERVAL_S * self.cluster.pace, self._poll)
        self._router.count(now_ms, {**self._counts, self.name: self.balancer.in_flight}, self._sent)
        self._polled.follow(plan, None, now_ms)
        self._polled.sweep(now_ms)
        self._router.follow(plan)
        self._by_plan.follow(plan)
        self._rules = self._router.rules(now_ms)
        self._unused += self._forced_picks.write(self._sent.total(), len(self._unused), now_ms, self._site_for).items()
        self._sent.clear()

    def _site_for(self, probe: PairedProbe[str]) -> str | None:
        return self._router.site_for(probe, self._polled.outliers.ejected)
