"""The account of every request of one service at one site, from the choice of its site to its end.

A data plane tells the `Balancer` what happens to each try of a request, and the simulator does the same:

    pick -> start -> (wait for a slot) -> (assign a backend) -> response_head -> response_body ... -> end

From that it keeps the counts by which it routes, and those that the control plane reads. It does no I/O, and is given
the time, in ms. Three rules decide what counts:

1. *A request is in flight until it ends*, whatever its status and however long it is silent. Only this is no work: a
   tunnel, a request on a `waits` route, time spent waiting for the client, a subscription, and an error that came far
   sooner than any work could have been done.
2. *Every end is evidence* for outlier detection, a timeout and a client that gives up included.
3. *Travel is measured* on the relays themselves, by `routing/travel.py`.

*Demand* is work that the plan may move between sites. *Pinned* work is load that it must leave where it is.
"""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

from coordinator.balancer.handle import CountedBackend, Ending, RequestHandle, SlotWaiter
from coordinator.balancer.limiter import ConcurrencyLimiter
from coordinator.balancer.retries import RetryPolicy, is_unavailable
from coordinator.estimation.counters import Counters
from coordinator.estimation.service_log import ServiceLog
from coordinator.model.server import Model
from coordinator.routing.outliers import OutlierDetector, PairedProbe, is_failure
from coordinator.routing.plan import Plan, Target
from coordinator.routing.router import Mode, Router
from coordinator.routing.shared_wait import SharedWaitDetector
from coordinator.routing.travel import BULK_BYTES, TravelMeter

CLIENT_GRACE_MS = 20.0
"""A wait for the client counts as work for this long, since a body often follows its head in the next packet."""
STALL_MS = 1000.0
"""A request that waits for its client gives up its slot at this age, and a subscription after this long a silence."""
SUBSCRIPTION_MS = 30_000.0
"""A response that may be a subscription is taken for one at this age, even while it flows."""
REFUSAL_SHARE = 0.125
"""An error that took less than this share of a usual request's time was a refusal, and no work."""
RECENT_SUCCESSES = 16
"""That usual time is at least the mean of about this many local successes."""
_COMPLETE = Ending.COMPLETE  # a global is read faster than a member


class Balancer:
    def __init__(
        self, site: str, limit: int | None, rng: random.Random, now_ms: float, on_ejection: Callable[[str], None]
    ) -> None:
        """`limit` is as for `follow`. `on_ejection` is called after a site has been ejected or readmitted."""
        self.site = site
        self.arrivals = 0
        self.pinned = 0.0
        self.limiter: ConcurrencyLimiter[RequestHandle] = ConcurrencyLimiter(self._grant_slot)
        self.limiter.resize(limit, now_ms)
        self.retries = RetryPolicy()
        self.outliers: OutlierDetector[str] = OutlierDetector(rng, self._ejection_changed)
        self.avoided: frozenset[str] = frozenset()
        """The sites that the data plane cannot use for now, whatever the plan says."""
        self.excluded: frozenset[str] = frozenset()
        """The avoided sites and the ejected ones, which get only probes."""
        self._on_ejection = on_ejection
        self._log = ServiceLog(now_ms)
        self._travel, self._shared_wait = TravelMeter(), SharedWaitDetector()
        self._demand = self._demand_read = self._rejected = 0.0
        self._success_ms = 0.0
        """A moving average of the time of local successes, which quick errors cannot drag down."""
        self._sent: defaultdict[str, float] = defaultdict(float)
        self._awaiting_client: dict[RequestHandle, None] = {}  # an ordered set
        """The requests that have begun to wait for their clients, and still count as in flight."""
        # Until the first plan arrives, every request runs here.
        alone = Target(rtt_ms=0, price_ms=1, load=0, model=Model(1, 1), in_flight=0, reported_at_ms=0)
        self.plan = Plan(site, {site: 1.0}, {site: alone})
        self.router = Router("exact", self.plan, rng)
        self._model = alone.model

    # From and to the control plane.

    def configure(self, mode: Mode, max_queued: int, max_wait_ms: float, max_resends: int) -> None:
        self.router.mode = mode
        self.router.follow(self.plan)
        self.limiter.max_waiting = max_queued
        self.limiter.max_wait_ms = max_wait_ms
        self.retries.max_resends = max_resends

    def follow(self, plan: Plan, limit: int | None, now_ms: float) -> None:
        """Takes a new plan, and the most requests to let through to the local backends at once."""
        self.plan = plan
        self._model = plan.targets[self.site].model
        self.router.follow(plan)
        self.limiter.resize(limit, now_ms)

    def avoid(self, sites: Collection[str]) -> None:
        self.avoided = frozenset(sites)
        self.excluded = self.avoided | self.outliers.ejected

    def read(self, now_ms: float, **others: Any) -> Counters:
        """`others` are the fields of `Counters` that only the data plane knows."""
        self._discount_client_waits(now_ms)
        return Counters(
            arrivals=self.arrivals,
            demand=self._demand,
            pinned=self.pinned,
            rejected=self._rejected,
            service=self._log.read(now_ms),
            in_service=self.in_flight - len(self.limiter.waiting),
            queued=len(self.limiter.waiting),
            sent=dict(self._sent),
            ejected=self.outliers.ejected,
            excess_travel_ms=self.excess_travel_ms(self._demand),
            **others,
        )

    def excess_travel_ms(self, demand: float) -> dict[str, float]:
        """What relays to each peer take beyond the ping, now that the site has routed `demand` in all."""
        routed, self._demand_read = demand - self._demand_read, demand
        excess_ms = self._travel.read(routed * self._model.alone_ms, self.plan.targets)
        if trips := self._shared_wait.extra_round_trips:
            for site, target in self.plan.targets.items():
                excess_ms[site] = excess_ms.get(site, 0.0) + trips * target.rtt_ms
        return excess_ms

    @property
    def in_flight(self) -> int:
        """The requests that this site's backends work on, or that queue for them."""
        limiter = self.limiter
        return limiter.in_service + len(limiter.waiting) if limiter.waiting else self._log.in_flight

    def sweep(self, now_ms: float) -> None:
        """To be called a few times a second, and `review` likewise for each request."""
        self.outliers.sweep(now_ms)
        while (handle := self.limiter.pop_expired(now_ms)) and handle.waiter:
            handle.waiter.slot_timed_out(now_ms)

    def _ejection_changed(self, site: str) -> None:
        self.avoid(self.avoided)
        self._on_ejection(site)

    # Choosing a site.

    def pick(self, now_ms: float, cost: float = 1.0) -> RequestHandle:
        """For the first try of a request that may run anywhere."""
        if self._awaiting_client:
            self._discount_client_waits(now_ms)
        outliers, in_flight = self.outliers, self.in_flight
        site = None
        if outliers.cases and (probe := outliers.next_probe(now_ms)):
            site = self.router.pick_for(probe, now_ms, in_flight, cost, self.avoided, outliers.ejected)
        if site is None:
            return self._first_try(self.router.pick(now_ms, in_flight, cost, self.excluded), cost)
        return self._as_probe(self._first_try(site, cost), probe, now_ms)

    def pick_replicas(self, now_ms: float, copies: int, cost: float = 1.0) -> list[RequestHandle]:
        """For a request that runs at several sites at once. A probe of a suspect site may add one more copy."""
        sites = self.router.pick_distinct(now_ms, self.in_flight, copies, cost, self.excluded)
        probe = self.outliers.next_probe(now_ms) if self.outliers.cases else None
        if probe and probe.at_suspect and probe.suspect not in sites:
            suspect = self.router.pick_for(probe, now_ms, self.in_flight, cost, self.avoided, self.outliers.ejected)
            sites += [suspect] if suspect else []
        handles = [self._first_try(site, cost) for site in sites] or [self._first_try(None, cost)]
        for handle in handles:
            if probe and (handle.site == probe.suspect) == probe.at_suspect:
                self._as_probe(handle, probe, now_ms)
                break
        return handles

    def pick_by_key(self, now_ms: float, site: str, ahead: int, worth_ms: float | None, cost: float) -> RequestHandle:
        """For a request whose affinity key is at `site`. It goes elsewhere only to save more than `worth_ms`.

        At this site it would meet `ahead` requests. The handle is no demand if the key keeps the request in place.
        """
        if worth_ms is not None:
            better = self.router.better_than(site, ahead, worth_ms, now_ms, self.in_flight, cost, self.excluded)
            if better not in (None, site):
                return self._first_try(better, cost)
        self._sent[site] += cost
        self.pinned += cost * (site == self.site)
        handle = RequestHandle(site, cost)
        handle.is_judged = True
        return handle

    def pick_retry(self, now_ms: float, tried: Collection[str], cost: float = 1.0) -> str | None:
        return self.router.pick(now_ms, self.in_flight, cost, {*self.excluded, *tried})

    def force(
        self,
        site: str | None,
        cost: float = 1.0,
        is_load: bool = True,
        is_demand: bool = False,
        last_resort: bool = False,
    ) -> RequestHandle:
        """For a try whose site is given, or is None for lack of any. Outlier detection for sites ignores it."""
        handle = RequestHandle(site or self.site, cost)
        if last_resort or site is None:
            handle.last_resort = True
        if not is_load:
            handle.is_load = False
        if is_demand:
            handle.is_demand = True
            self._demand += cost
            self._sent[handle.site] += cost
        return handle

    def _first_try(self, site: str | None, cost: float) -> RequestHandle:
        handle = self.force(site, cost, True, True)
        handle.is_judged = True
        return handle

    def _as_probe(self, handle: RequestHandle, probe: PairedProbe[str] | None, now_ms: float) -> RequestHandle:
        if probe:
            handle.probe = probe
            self.outliers.sent(probe, now_ms)
        return handle

    # The course of a request.

    def start(self, handle: RequestHandle, waiter: SlotWaiter, now_ms: float) -> bool | None:
        """True if the request may be sent now, None if it has been queued for a slot, and False if it is refused."""
        handle.started_ms = now_ms
        if not handle.is_load:
            return True
        if handle.site != self.site:
            if view := self.router.depart(handle.site, now_ms):
                handle.relayed, handle.predicted_ms = view, self.router.predict(view, now_ms, self.in_flight)
            handle.link = self._travel.depart(handle.site)
            return True
        limiter = self.limiter
        if limiter.in_service < limiter.limit and not limiter.waiting:
            limiter.in_service += 1
            handle.has_slot = True
            handle.local = self._log.begin(now_ms)
            return True
        if not limiter.enqueue(handle, now_ms):
            return False
        handle.waiter = waiter
        return None

    def _grant_slot(self, handle: RequestHandle, now_ms: float) -> None:
        waiter, handle.waiter = handle.waiter, None
        handle.started_ms = now_ms
        handle.has_slot = True
        handle.local = self._log.begin(now_ms)
        if waiter:
            waiter.slot_granted(now_ms)

    def assign(
        self,
        handle: RequestHandle,
        backend: CountedBackend,
        outliers: OutlierDetector[Any] | None,
        probe: PairedProbe[Any] | None,
    ) -> None:
        """The request goes to this local backend. `outliers` is the backends' detector, if it is to hear the
        outcome."""
        handle.backend = backend
        backend.outstanding += handle.has_slot
        if outliers:
            handle.backend_outliers, handle.backend_probe = outliers, probe
            if probe:
                outliers.sent(probe, handle.started_ms)

    def await_client(self, handle: RequestHandle, now_ms: float) -> None:
        """Nothing moves until the client sends more of its body, or reads more of the response."""
        if handle.client_wait_since_ms == math.inf:
            handle.client_wait_since_ms = now_ms
            self._awaiting_client[handle] = None

    def client_resumed(self, handle: RequestHandle, now_ms: float) -> None:
        """The request no longer waits for its client. If it was uploading, its work begins now."""
        if handle.client_wait_since_ms == math.inf:
            return
        self._discount_client_waits(now_ms)
        handle.client_wait_ms += now_ms - handle.client_wait_since_ms
        handle.client_wait_since_ms = math.inf
        handle.active_ms = now_ms
        if handle in self._awaiting_client:
            del self._awaiting_client[handle]
        elif handle.status or not handle.is_load:
            pass
        elif handle.site != self.site:
            handle.relayed = self.router.depart(handle.site, now_ms)
        else:
            handle.local = self._log.begin(now_ms)
            if not handle.has_slot:
                # The backend has the request already, so it takes a slot even if that exceeds the limit.
                handle.has_slot, handle.started_ms = True, now_ms
                self.limiter.in_service += 1
                if handle.backend:
                    handle.backend.outstanding += 1

    def _discount_client_waits(self, now_ms: float) -> None:
        waiting = self._awaiting_client
        while waiting and now_ms - (handle := next(iter(waiting))).client_wait_since_ms > CLIENT_GRACE_MS:
            del waiting[handle]
            # A response that is ahead of its client has been worked for.
            self._stop_counting(handle, now_ms, served=bool(handle.status))

    def response_head(self, handle: RequestHandle, now_ms: float, status: int, may_subscribe: bool = False) -> None:
        """`may_subscribe` says that the response could be a subscription: a stream that waits for events."""
        handle.status = status
        handle.active_ms = now_ms
        if may_subscribe:
            handle.may_subscribe = True
        if is_failure(status):
            self._judge(handle, True, now_ms)

    def peer_report(
        self, handle: RequestHandle, now_ms: float, in_flight: int | None, away_ms: float | None, upload_ms: float = 0.0
    ) -> None:
        """What came with a peer's response head.

        The peer held `in_flight` other requests. `away_ms` is the time from sending to the head, less the time at the
        peer. Of that time at the peer, `upload_ms` went on receiving the request's body.
        """
        if handle.relayed and in_flight is not None:
            handle.relayed.hear(now_ms, in_flight)
        if handle.link and not self.plan.is_lagging and (target := self.plan.targets.get(handle.site)):
            excess_ms = 0.0 if away_ms is None else away_ms - target.rtt_ms
            if upload_ms and handle.client_wait_since_ms == math.inf:
                excess_ms += max(0.0, upload_ms - handle.client_wait_ms)
            handle.link.head(excess_ms)

    def response_body(self, handle: RequestHandle, now_ms: float, size: int) -> None:
        # The wait for the first piece may have been work.
        if size >= BULK_BYTES and handle.has_body and (handle.local or handle.relayed) and not self.plan.is_lagging:
            self._travel.bulk_read(handle.link, now_ms - handle.active_ms, size)
        handle.has_body = True
        handle.active_ms = now_ms

    def review(self, handle: RequestHandle, now_ms: float) -> None:
        """Frees the slot of a request that has turned out to be a subscription, or that waits for its client."""
        age_ms = now_ms - handle.started_ms
        if age_ms <= STALL_MS:
            return
        if handle.may_subscribe and (now_ms - handle.active_ms > STALL_MS or age_ms > SUBSCRIPTION_MS):
            self.release(handle, now_ms)
        elif handle.has_body:
            self._judge(handle, False, now_ms)  # outlier detection cannot wait for the end of a long stream
        if handle.has_slot and now_ms > handle.client_wait_since_ms + CLIENT_GRACE_MS:
            self._discount_client_waits(now_ms)
            self._free_slot(handle, now_ms)

    def release(self, handle: RequestHandle, now_ms: float) -> None:
        """The request has succeeded and stays open, but is no longer work: it is a tunnel or a subscription."""
        handle.is_load = False
        self._judge(handle, False, now_ms)
        self._stop_counting(handle, now_ms, served=False)
        self._free_slot(handle, now_ms)

    def end(self, handle: RequestHandle, now_ms: float, ending: Ending, status: int = 0) -> None:
        """To be called once for each handle. `status` is the final one, which a gRPC call has only at its end."""
        if ending is _COMPLETE and status < 400:
            served = True
            if handle.site == self.site and handle.is_load:
                self._success_ms += ((now_ms - handle.started_ms) / handle.cost - self._success_ms) / RECENT_SUCCESSES
            if self.outliers.cases or handle.backend_outliers:
                self._judge(handle, False, now_ms)
        else:
            served = self._end_badly(handle, now_ms, ending, status)
        if self._awaiting_client:
            self._awaiting_client.pop(handle, None)
        self._stop_counting(handle, now_ms, served)
        self._free_slot(handle, now_ms)

    def _end_badly(self, handle: RequestHandle, now_ms: float, ending: Ending, status: int) -> bool:
        """Returns whether the request's work was done all the same."""
        failed: bool | None = None
        if handle.waiter:
            handle.waiter = None
            self.limiter.waiting.pop(handle, None)
        elif ending is Ending.ABANDONED:
            is_flowing = handle.has_body and now_ms - handle.active_ms <= STALL_MS
            failed = None if handle.client_wait_since_ms < math.inf else not is_flowing
        elif ending is not Ending.VOID:
            failed = True
        self._judge(handle, failed, now_ms, silent=ending is not _COMPLETE)
        if ending is not _COMPLETE:
            return False
        served = self.was_work(handle.site, status, (now_ms - handle.started_ms) / handle.cost)
        if handle.local and not served and is_unavailable(status):
            self._log.count_refusal()
        if handle.is_demand and not served:
            self._rejected += handle.cost
        return served

    def was_work(self, site: str, status: int, took_ms: float) -> bool:
        """Whether a complete response from a site shows that a backend did the request's work, as for a slow 404."""
        rtt_ms = target.rtt_ms if (target := self.plan.targets.get(site)) else 0.0
        return not is_failure(status) or took_ms - rtt_ms > REFUSAL_SHARE * max(self._model.usual_ms, self._success_ms)

    def _judge(self, handle: RequestHandle, failed: bool | None, now_ms: float, silent: bool = False) -> None:
        """Tells the outlier detectors how the request went. Only the first call counts."""
        if outliers := handle.backend_outliers:
            handle.backend_outliers = None
            outliers.record(handle.backend, failed, handle.backend_probe, now_ms, silent)
        if handle.is_judged:
            handle.is_judged = False
            self.outliers.record(handle.site, failed, handle.probe, now_ms, silent)

    def _stop_counting(self, handle: RequestHandle, now_ms: float, served: bool) -> None:
        if local := handle.local:
            handle.local = None
            self._log.end(local, now_ms, handle.cost if served else 0.0)
        elif relayed := handle.relayed:
            handle.relayed = None
            relayed.arrive(now_ms, served)
            if served and handle.predicted_ms and not self.plan.is_lagging:
                took_ms = now_ms - handle.started_ms - handle.client_wait_ms - relayed.rtt_ms
                self._shared_wait.add(took_ms / handle.cost, *handle.predicted_ms)

    def _free_slot(self, handle: RequestHandle, now_ms: float) -> None:
        if handle.has_slot:
            handle.has_slot = False
            if handle.backend:
                handle.backend.outstanding -= 1
            self.limiter.leave(now_ms - handle.started_ms, now_ms)
