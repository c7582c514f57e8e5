"""The control loop for one service in one HAProxy process. `instance.py` runs its two halves at each poll.

`observe` takes a reading and the sampled requests. It passes them on to the service's totals, to the estimator's log,
to the service's balancer, and to the `CostCurveRouter`, which is the routing algorithm's view of how busy each site is.

`steer` then writes the *plan*, the share of this site's requests that each site should run, into HAProxy. With it go a
*cost curve* for each site, by which HAProxy diverts requests from a busy site between two polls, and the *forced picks*
that send single requests to a suspect site or backend. `maps.py` describes both.
"""

import time
from collections import Counter, deque
from collections.abc import Container, Iterator, Mapping, Sequence

from coordinator.balancer.handle import Ending
from coordinator.balancer.polled import LoggedTry
from coordinator.balancer.retries import is_unavailable
from coordinator.routing.cost_curves import CostCurve, CostCurveRouter, ProxyRules
from coordinator.routing.outliers import PairedProbe, is_failure
from coordinator.routing.plan import Plan
from node.dataplane.contract import Steering, routing_mode
from node.dataplane.haproxy import layout, maps
from node.dataplane.haproxy.addresses import AddressBook
from node.dataplane.haproxy.backends import BackendServers
from node.dataplane.haproxy.layout import COST_CURVES, RANGES, Acl
from node.dataplane.haproxy.peers import PeerServers, weights_for
from node.dataplane.haproxy.runtime import RuntimeApi
from node.dataplane.haproxy.samples import LoggedRequest
from node.dataplane.haproxy.service import HAProxyService
from node.dataplane.haproxy.service_log import EndedRequest
from node.dataplane.haproxy.stats import CounterKey, ServiceStats

REMEMBERED_POLLS = 600
"""About a minute of polls, in which to look up how many requests were in flight when a logged one began."""
MAX_IN_FLIGHT = 1 << 30
"""More requests than can ever be in flight. It stands for "no limit"."""
FRESH_MS = 20
"""A peer reports its requests in flight in a response header. If the body took longer than this, that is stale."""


class SteeredService:
    """Measures and steers one service in one HAProxy process. A reload of HAProxy replaces it."""

    def __init__(
        self, service: HAProxyService, runtime: RuntimeApi, peers: PeerServers, addresses: AddressBook
    ) -> None:
        self.service = service
        self.peers = peers
        self.reading: ServiceStats | None = None
        self._backends = BackendServers(service, runtime, addresses)
        self._runtime = runtime
        self._base = layout.base(service.name)
        self._local_site = service.config.name
        self._site_picks = maps.ForcedPickEntries(service.sites, self._base + layout.SITE_FORCED_PICKS, self._server_of)
        self._backend_picks = maps.ForcedPickEntries(
            service.backends, self._base + layout.BACKEND_FORCED_PICKS, lambda server: (0, server)
        )
        self._router: CostCurveRouter | None = None
        self._polls: deque[tuple[float, int]] = deque(maxlen=REMEMBERED_POLLS)
        """The time of each recent poll, and the requests at the backends then."""
        # What the latest poll found.
        self._growth: Counter[CounterKey] = Counter()
        self._samples: Sequence[LoggedRequest] = ()
        self._is_active = False
        self._applied: object = None
        """The inputs of the last `steer` that succeeded. An idle service is not steered again until they change."""

    def observe(
        self, reading: ServiceStats, growth: Counter[CounterKey], samples: Sequence[LoggedRequest], weight: int
    ) -> None:
        """Takes in one poll. Each request that was sampled at random stands for `weight` requests."""
        service, now_ms = self.service, 1000 * time.monotonic()
        self._is_active = reading is not self.reading or bool(samples or reading.open_requests)
        self.reading, self._growth, self._samples = reading, growth, samples
        if not self._is_active:
            return
        service.in_use |= bool(reading.open_requests or growth or samples)
        # HAProxy's wall clock may step, and may be another machine's. So each end is kept between the last two polls.
        shift_ms = now_ms - 1000 * time.time()
        since_ms = self._polls[-1][0] if self._polls else now_ms
        samples = [each._replace(ended_ms=min(now_ms, max(since_ms, each.ended_ms + shift_ms))) for each in samples]
        sampled = [sample for sample in samples if sample.is_sampled]
        self._polls.append((now_ms, reading.in_service))
        self.peers.observe(growth, samples, now_ms / 1000)
        service.totals.add(reading, growth, sampled, weight)
        self._log_service(reading, [sample for sample in sampled if sample.at_backend], weight, now_ms)
        for sample in samples:
            self._record_outcome(reading, sample, weight, now_ms)
        if self._router:
            self._update_router(self._router, reading, sampled, now_ms)

    def _log_service(self, reading: ServiceStats, samples: Sequence[LoggedRequest], weight: int, now_ms: float) -> None:
        """Passes the requests that ran at the backends to the estimator's log."""
        service = self.service
        elsewhere = 0 if self._is_only_instance else max(0, service.in_service - reading.in_service)
        limit = sum(row.number("slim") for row in reading.backends.values() if row.up) or MAX_IN_FLIGHT

        def in_flight(others: int | None, at_ms: float) -> int:
            if others is None:
                # Format 1 does not log the number. A poll misses a short burst, which overlapping samples reveal.
                polled = next((count for poll_ms, count in reversed(self._polls) if poll_ms < at_ms), 0)
                others = max(polled, sum(each.ended_ms - each.service_ms < at_ms < each.ended_ms for each in samples))
            return elsewhere + min(limit, others + 1)

        requests = []
        for each in samples:
            refused = service.was_refused(each, self._local_site)
            served = each.ending is Ending.COMPLETE and not refused
            service.totals.served_errors += weight * (served and is_failure(each.status))
            request = EndedRequest(
                took_ms=each.service_ms,
                work=each.cost * served,
                ended_ms=each.ended_ms,
                in_flight_at_start=in_flight(each.notes.local_before, each.ended_ms - each.service_ms),
                in_flight_at_end=in_flight(each.notes.backend_after, each.ended_ms),
                refused=refused and is_unavailable(each.final_status),
            )
            requests.append(request)
        if self._is_only_instance and weight == 1:
            service.service_log.add_all(requests, reading.in_service, now_ms)
        else:
            service.service_log.add_some(requests, weight)

    def _record_outcome(self, reading: ServiceStats, sample: LoggedRequest, weight: int, now_ms: float) -> None:
        """Reports how a request fared at its backend, and at the first site that it tried."""
        service, notes = self.service, sample.notes
        site = self._local_site if sample.at_backend else reading.peers_by_id.get(notes.chosen or 0)
        is_movable = sample.frontend == layout.USERS and sample.role != layout.TUNNELS and not notes.route
        if is_movable and sample.is_sampled and not notes.held_at and service.was_refused(sample, site or ""):
            service.totals.rejected += weight
        if notes.retries is None or notes.route:  # format 1, or a request that was not free to go anywhere
            return
        if sample.at_backend:
            probe = self._backend_picks.forced_picks.probe_of(notes.backend_forced_pick, sample.server)
            service.backends.record(sample.server, sample.failed, probe, now_ms, sample.ending is not Ending.COMPLETE)
        if sample.frontend != layout.USERS or site is None:
            return
        logged = sample.as_try(site)
        if site != self._local_site and sample.server != layout.peer_server(site):
            # It ended elsewhere. After a retry the chosen peer had failed it, and otherwise that peer never got it.
            logged = LoggedTry(site, Ending.FAILED if notes.retries else Ending.VOID, 0, sample.latency_ms)
        elif notes.retries:
            logged = logged._replace(away_ms=None)
        service.balancer.replay(logged, self._site_picks.forced_picks.probe_of(notes.site_forced_pick, site), now_ms)

    def _update_router(
        self, router: CostCurveRouter, reading: ServiceStats, samples: Sequence[LoggedRequest], now_ms: float
    ) -> None:
        """Tells the routing algorithm how many requests went to each site, and how many are there."""
        sent = {key[1]: count for key, count in self._growth.items() if key[0] == "sent"}
        sent[self._local_site] = max(0, self._grown("arrivals") - sum(sent.values()))
        router.count(now_ms, {**reading.in_flight_at, self._local_site: reading.in_service + reading.queued}, sent)
        for sample in samples:
            notes, site = sample.notes, reading.peers_by_id.get(sample.notes.chosen or 0)
            is_fresh = not notes.retries and (notes.body_ms or 0) < FRESH_MS
            if site and is_fresh and notes.peer_in_flight is not None and notes.peer_own:
                router.hear_of(site, sample.ended_ms, min(MAX_IN_FLIGHT, notes.peer_in_flight), notes.peer_own - 1)

    def warnings(self) -> Iterator[str]:
        if self.reading:
            yield from self._backends.warnings(self.reading)
            yield from self.peers.warnings(self.reading, time.monotonic())

    async def steer(self, concurrency: int, is_current: bool, format_version: int) -> None:
        """Applies the service's latest plan. `concurrency` is this instance's part of the backends' limit, or 0.

        Unless HAProxy's configuration `is_current`, a server may stand for another backend, so its address is left.
        """
        reading, service, steering = self.reading, self.service, self.service.steering
        inputs = steering, service.config, concurrency
        if reading is None or (not self._is_active and inputs == self._applied):
            return
        self._applied = None
        if is_current:
            await self._backends.follow_names(reading)
        await self._backends.eject(reading, service.backends.ejected)
        if steering:
            await self._backends.limit(reading, concurrency)
        if format_version == layout.WEIGHTS_FORMAT:
            await self._backends.mark_failing_down(reading, self._samples)
            if steering:
                await self._steer_by_weights(reading, steering)
        elif steering:
            await self._steer_by_maps(reading, steering)
        self._applied = inputs

    async def release(self) -> None:
        """Lifts the limits and ejections that no daemon will go on adjusting. A configured concurrency stays."""
        if self.reading:
            await self.peers.lift_limits(self._runtime, self.reading)
            await self._backends.eject(self.reading, set())
            if not self.service.config.backend.concurrency:
                await self._backends.limit(self.reading, 0)

    async def _steer_by_weights(self, reading: ServiceStats, steering: Steering) -> None:
        weights = weights_for(steering.plan)
        await self.peers.follow(self._runtime, reading, weights, steering.relays, time.monotonic())
        await self._runtime.set_acl(Acl.AWAY, layout.share_patterns(weights.relayed_share))
        await self._runtime.set_acl(Acl.RELAYING, {layout.ON} if weights.relayed_share else set())

    async def _steer_by_maps(self, reading: ServiceStats, steering: Steering) -> None:
        runtime, service, plan = self._runtime, self.service, steering.plan
        now_ms = 1000 * time.monotonic()
        router = self._router = self._router or CostCurveRouter(routing_mode(service.config), plan, service.rng)
        router.mode = routing_mode(service.config)
        router.follow(plan)
        rules = router.rules(now_ms)

        # An affinity key stays at its site for as long as the site may be used, even without a share.
        with_keys = service.totals.sent_to_peers if service.config.affinity else ()
        weights = weights_for(plan, (*rules.rivals, *service.sites.cases, *with_keys))
        ready = await self.peers.follow(runtime, reading, weights, steering.relays, now_ms / 1000)
        if reading.health:
            ready[self._local_site] = None
        await self._renew_forced_picks(router, reading, ready, now_ms)

        elsewhere = 0 if self._is_only_instance else max(0, service.in_flight - reading.in_service - reading.queued)
        usable = {
            site: cap for site, cap in ready.items() if site not in service.sites.ejected and router.may_use(site)
        }
        await runtime.set_map(COST_CURVES, self._base, self._cost_curves(plan, rules, usable, elsewhere))
        forced_picks = self._site_picks.entries | self._backend_picks.entries
        await runtime.set_map(RANGES, self._base, self._shares(plan, rules, usable) | forced_picks)

        # With fewer local requests in flight than this, a request stays local without reading any map.
        busy_from = max(0, rules.stay_below - elsewhere)
        if self._site_picks.entries or self._local_site not in usable:
            busy_from = 0
        busy_range = f"{self._base + busy_from}:{self._base + 2 * MAX_IN_FLIGHT}"
        await runtime.set_acl(Acl.LOCAL_BUSY, {busy_range}, self._base)

    def _cost_curves(
        self, plan: Plan, rules: ProxyRules, usable: Mapping[str, int | None], elsewhere: int
    ) -> dict[str, str]:
        """The entries of the COST_CURVES map. The site's other instances have `elsewhere` local requests in flight."""
        entries = {}
        for site, max_in_flight in usable.items():
            site_id, server = self._server_of(site)
            curve = rules.cost_curves.get(site) or CostCurve(plan.targets[site].rtt_ms + plan.targets[site].price_ms)
            if site == self._local_site:
                curve = curve._replace(caps=tuple((cap - elsewhere, slope) for cap, slope in curve.caps))
            entries[str(self._base + site_id)] = maps.cost_curve_entry(site_id, server, curve, max_in_flight)
        rivals = [self._server_of(site)[0] for site in rules.rivals if site in usable]
        return entries | {str(self._base): maps.rivals_entry(rules.margin_ms, rivals)}

    def _shares(self, plan: Plan, rules: ProxyRules, usable: Container[str]) -> dict[str, str]:
        """The plan may lag behind a failure. If no planned site is usable, the first usable rival gets everything."""
        shares = {site: share for site, share in plan.fractions.items() if site in usable}
        shares = shares or dict.fromkeys([site for site in rules.rivals if site in usable][:1], 1.0)
        return maps.share_entries(self._base, {self._server_of(site)[0]: share for site, share in shares.items()})

    async def _renew_forced_picks(
        self, router: CostCurveRouter, reading: ServiceStats, ready: Container[str], now_ms: float
    ) -> None:
        service, sites, backends = self.service, self._site_picks, self._backend_picks
        unused = await self._runtime.map_entries(RANGES, self._base, reread=bool(sites.entries or backends.entries))
        in_flight = {name: row.number("scur") for name, row in reading.backends.items() if row.up}

        def site_for(probe: PairedProbe[str]) -> str | None:
            return router.site_for(probe, service.sites.ejected)

        def backend_for(probe: PairedProbe[str]) -> str | None:
            others = (name for name in in_flight if name != probe.suspect and name not in service.backends.ejected)
            return probe.suspect if probe.at_suspect else min(others, key=in_flight.__getitem__, default=None)

        sites.renew(unused, ready, self._grown("arrivals"), now_ms, site_for)
        backends.renew(unused, {*in_flight, *service.backends.ejected}, self._grown("offered"), now_ms, backend_for)

    @property
    def _is_only_instance(self) -> bool:
        return len(self.service.config.dataplane.all_instances) == 1

    def _grown(self, counter: str) -> int:
        """How much a counter grew at the latest poll, over all its labels."""
        return sum(count for key, count in self._growth.items() if key[0] == counter)

    def _server_of(self, site: str) -> tuple[int, str]:
        """The id of a site, and the name of its server in `peers`."""
        if site == self._local_site:
            return layout.LOCAL_ID, layout.FALLBACK_SERVER
        return layout.peer_id(site), layout.peer_server(site)
