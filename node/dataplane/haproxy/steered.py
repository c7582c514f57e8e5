"""One service in one HAProxy process: what its readings and samples say, and what is then set."""

import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence

from coordinator.routing.caps import Caps, CapSetter, CostCurve
from coordinator.routing.outliers import PairedProbe
from coordinator.routing.plan import Plan
from node.dataplane.contract import Steering
from node.dataplane.haproxy import layout
from node.dataplane.haproxy.addresses import AddressBook
from node.dataplane.haproxy.backends import BackendServers
from node.dataplane.haproxy.layout import COST_CURVES, LOCAL_ID, RANGES, Acl
from node.dataplane.haproxy.levels import Stay
from node.dataplane.haproxy.maps import cost_curve_entry, rivals_entry, share_entries
from node.dataplane.haproxy.peers import PeerServers
from node.dataplane.haproxy.probes import PairedProbes
from node.dataplane.haproxy.runtime import RuntimeApi
from node.dataplane.haproxy.samples import LoggedRequest
from node.dataplane.haproxy.service import HAProxyService
from node.dataplane.haproxy.stats import Key, ServiceStats
from node.dataplane.haproxy.weights import weights_for

REMEMBERED_POLLS = 600
MAX_IN_FLIGHT = 1 << 30
FRESH_MS = 20


class SteeredService:
    def __init__(self, service: HAProxyService, runtime: RuntimeApi, peers: PeerServers, resolver: AddressBook) -> None:
        self.service, self.peers, self.backends = service, peers, BackendServers(service, resolver)
        self.reading: ServiceStats | None = None
        self._runtime, self._base, self._home = runtime, layout.base(service.name), service.config.name
        self._site_probes = PairedProbes(service.sites, self._base + layout.SITE_FORCED_PICKS, self._server_of)
        self._backend_probes = PairedProbes(
            service.backends, self._base + layout.BACKEND_FORCED_PICKS, lambda name: (0, name)
        )
        self._setter: CapSetter | None = None
        self._followed: object = None
        self._growth: Counter[Key] = Counter()
        self._samples: Sequence[LoggedRequest] = ()
        self._polls: deque[tuple[float, int]] = deque(maxlen=REMEMBERED_POLLS)
        self._changed = False

    def take(self, reading: ServiceStats, growth: Counter[Key], samples: Sequence[LoggedRequest], weight: int) -> None:
        """Each sample that was drawn stands for `weight` requests."""
        service, now_ms = self.service, 1000 * time.monotonic()
        self._changed = reading is not self.reading or bool(samples or reading.open_requests)
        self.reading, self._growth, self._samples = reading, growth, samples
        if not self._changed:
            return
        service.in_use |= bool(reading.open_requests or growth or samples)
        # HAProxy's clock may step, and may be another machine's.
        shift_ms, since_ms = now_ms - 1000 * time.time(), self._polls[-1][0] if self._polls else now_ms
        samples = [each._replace(ended_ms=min(now_ms, max(since_ms, each.ended_ms + shift_ms))) for each in samples]
        drawn = [sample for sample in samples if sample.is_drawn]
        self._polls.append((now_ms, reading.in_service))
        self.peers.note(growth, samples, now_ms / 1000)
        service.totals.add(reading, growth, drawn, weight)
        self._measure(reading, [sample for sample in drawn if sample.at_backend], weight, now_ms)
        for sample in samples:
            self._judge(reading, sample, now_ms)
        if self._setter:
            self._inform(self._setter, reading, drawn, now_ms)

    def _measure(self, reading: ServiceStats, samples: Sequence[LoggedRequest], weight: int, now_ms: float) -> None:
        service = self.service
        alone = len(service.config.dataplane.all_instances) == 1
        elsewhere = 0 if alone else max(0, service.in_service - reading.in_service)
        most = sum(row.number("slim") for row in reading.backends.values() if row.up) or MAX_IN_FLIGHT

        def level(others: int | None, at_ms: float) -> int:
            if others is None:  # the first release's log does not say, and a poll misses a burst that came with it
                polled = next((level for when_ms, level in reversed(self._polls) if when_ms < at_ms), 0)
                others = max(polled, sum(each.ended_ms - each.service_ms < at_ms < each.ended_ms for each in samples))
            return elsewhere + min(most, others + 1)

        stays = [
            Stay(
                each.service_ms,
                each.cost if each.failed is False else 0.0,
                each.ended_ms,
                level(each.notes.home_before, each.ended_ms - each.service_ms),
                level(each.notes.backend_after, each.ended_ms),
            )
            for each in samples
        ]
        if alone and weight == 1:
            service.levels.add_all(stays, reading.in_service, now_ms)
        else:
            service.levels.add_some(stays, weight)

    def _judge(self, reading: ServiceStats, sample: LoggedRequest, now_ms: float) -> None:
        notes, failed = sample.notes, sample.failed
        if notes.retries is None or notes.route:
            return
        if sample.at_backend and failed is not None:
            self._backend_probes.forced_picks.record(sample.server, failed, notes.backend_forced_pick, now_ms)
        if sample.frontend != layout.USERS:
            return
        site = self._home if sample.at_backend else reading.sites.get(notes.chosen or 0)
        if site not in (None, self._home) and sample.server != layout.peer_server(site or ""):
            failed = True if notes.retries else None
        if site is not None and failed is not None:
            self._site_probes.forced_picks.record(site, failed, notes.site_forced_pick, now_ms)

    def _inform(
        self, setter: CapSetter, reading: ServiceStats, samples: Sequence[LoggedRequest], now_ms: float
    ) -> None:
        relayed = sum(count for key, count in self._growth.items() if key[0] == "sent")
        counts = {**reading.own_at, self._home: reading.in_service + reading.queued}
        setter.count(now_ms, counts, self._arrivals() - relayed, relayed)
        for sample in samples:
            notes = sample.notes
            if sample.frontend != layout.USERS or sample.failed is not False or notes.retries or notes.route:
                continue
            site = reading.sites.get(notes.chosen or 0, self._home)
            diverted = notes.planned not in (None, notes.chosen) and not notes.held_at
            setter.served(site, sample.ended_ms - sample.latency_ms, sample.latency_ms, diverted)
            # A long answer's head is old news by its end.
            if notes.peer_in_flight is not None and notes.peer_own and (notes.body_ms or 0) < FRESH_MS:
                setter.hear_of(site, sample.ended_ms, min(MAX_IN_FLIGHT, notes.peer_in_flight), notes.peer_own - 1)

    def _arrivals(self) -> int:
        return sum(count for key, count in self._growth.items() if key[0] == "arrivals")

    def warnings(self) -> Iterator[str]:
        if self.reading:
            yield from self.backends.warnings(self.reading)
            yield from self.peers.warnings(self.reading, time.monotonic())

    async def steer(self, admit: int, is_current: bool, is_first_release: bool) -> None:
        """`admit` is this instance's part of the limit. Unless it `is_current`, a server may be another backend."""
        runtime, reading, service, steering = self._runtime, self.reading, self.service, self.service.steering
        followed = steering, service.config, admit
        if reading is None or not (self._changed or followed != self._followed):
            return
        self._followed = None
        if is_current:
            await self.backends.follow_names(runtime, reading)
        await self.backends.take_out(runtime, reading, service.backends.ejected)
        if steering:
            await self.backends.limit(runtime, reading, admit)
        if is_first_release:
            await self.backends.take_out_streaks(runtime, reading, self._samples)
            if steering:
                await self._set_weights(reading, steering)
        elif steering:
            await self._set_cost_curves(reading, steering)
        self._followed = followed

    async def release(self) -> None:
        """Limits and blame that nobody goes on adjusting are lifted."""
        if self.reading:
            await self.peers.lift_limits(self._runtime, self.reading)
            await self.backends.take_out(self._runtime, self.reading, set())
            if not self.service.config.backend.concurrency:
                await self.backends.limit(self._runtime, self.reading, 0)

    async def _set_weights(self, reading: ServiceStats, steering: Steering) -> None:
        weights = weights_for(steering.plan)
        await self.peers.follow(self._runtime, reading, weights, steering.relays, time.monotonic())
        await self._runtime.set_acl(Acl.AWAY, layout.share_patterns(weights.away))
        await self._runtime.set_acl(Acl.RELAYING, {layout.ON} if weights.away else set())

    async def _set_cost_curves(self, reading: ServiceStats, steering: Steering) -> None:
        runtime, service, plan, now_ms = self._runtime, self.service, steering.plan, 1000 * time.monotonic()
        setter = self._setter = self._setter or CapSetter(service.mode, plan, service.rng)
        setter.mode = service.mode
        setter.follow(plan)
        caps = setter.caps(now_ms)
        # A key stays at its site for as long as that may be used, share or not.
        kept = service.totals.sent_away if service.config.affinity else ()
        weights = weights_for(plan, (*caps.rivals, *service.sites.cases, *kept))
        limits = await self.peers.follow(runtime, reading, weights, steering.relays, now_ms / 1000)
        ready = {**limits, self._home: None} if reading.health else limits
        await self._renew_forced_picks(setter, reading, ready, now_ms)

        elsewhere = max(0, service.in_flight - reading.in_service - reading.queued)
        elsewhere *= len(service.config.dataplane.all_instances) > 1
        usable = {
            site: most for site, most in ready.items() if site not in service.sites.ejected and setter.may_use(site)
        }
        await runtime.set_map(COST_CURVES, self._base, self._cost_curves(plan, caps, usable, elsewhere))
        # The plan may lag behind a failure.
        row = {site: share for site, share in plan.fractions.items() if site in usable}
        row = row or dict.fromkeys([site for site in caps.rivals if site in usable][:1], 1.0)
        shares = {self._server_of(site)[0]: share for site, share in row.items()}
        forced_picks = self._site_probes.entries | self._backend_probes.entries
        await runtime.set_map(RANGES, self._base, share_entries(self._base, shares) | forced_picks)
        first = 0 if self._site_probes.entries or self._home not in usable else max(0, caps.stay_below - elsewhere)
        await runtime.set_acl(Acl.LOCAL_BUSY, {f"{self._base + first}:{self._base + 2 * MAX_IN_FLIGHT}"}, self._base)

    def _cost_curves(self, plan: Plan, caps: Caps, usable: Mapping[str, int | None], elsewhere: int) -> dict[str, str]:
        """`elsewhere` requests are at home through the site's other instances."""
        entries = {}
        for site, most in usable.items():
            number, server = self._server_of(site)
            cost_curve = caps.cost_curves.get(site) or CostCurve(
                plan.targets[site].rtt_ms + plan.targets[site].price_ms
            )
            if site == self._home:
                cost_curve = cost_curve._replace(caps=tuple((cap - elsewhere, slope) for cap, slope in cost_curve.caps))
            entries[str(self._base + number)] = cost_curve_entry(number, server, cost_curve, most)
        rivals = [self._server_of(site)[0] for site in caps.rivals if site in usable]
        return entries | {str(self._base): rivals_entry(caps.margin_ms, rivals)}

    async def _renew_forced_picks(
        self, setter: CapSetter, reading: ServiceStats, ready: Mapping[str, object], now_ms: float
    ) -> None:
        service, sites, backends = self.service, self._site_probes, self._backend_probes
        unused = await self._runtime.entries(RANGES, self._base, reread=bool(sites.entries or backends.entries))
        sites.renew(
            unused, ready, self._arrivals(), now_ms, lambda probe: setter.site_for(probe, service.sites.ejected)
        )
        up = {name: row.number("scur") for name, row in reading.backends.items() if row.up}

        def backend_for(probe: PairedProbe[str]) -> str | None:
            others = (name for name in up if name != probe.suspect and name not in service.backends.ejected)
            return probe.suspect if probe.at_suspect else min(others, key=up.__getitem__, default=None)

        backends.renew(unused, {*up, *service.backends.ejected}, self._growth["offered",], now_ms, backend_for)

    def _server_of(self, site: str) -> tuple[int, str]:
        return (
            (LOCAL_ID, layout.FALLBACK_SERVER)
            if site == self._home
            else (layout.peer_id(site), layout.peer_server(site))
        )
