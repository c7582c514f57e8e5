"""nearload in the simulation: the daemon's own meter, pair protocol, router and jury, told nothing but round trips.

Only gossip is a stand-in: a site's report reaches each peer after a fixed time plus the way there. Nothing is retried.
"""

import random
import statistics
from collections.abc import Iterable, Sequence

from coordinator.estimation.counters import Counters
from coordinator.estimation.meter import Meter
from coordinator.protocol.core import Coordinator
from coordinator.protocol.messages import Message, Report, Send
from coordinator.protocol.view import Local, Peer
from coordinator.routing.outliers import OutlierDetector, PairedProbe
from coordinator.routing.plan import Plan, Target
from coordinator.routing.router import Mode, RelayedRequest, Router
from nearload.lab.bench.latency.clock import Clock
from nearload.lab.bench.latency.engine import QUEUE_TIMEOUT_MS, Balancer, SimulatedRequest, SiteModel
from nearload.lab.bench.latency.scenes import Scene
from node.config import Config
from node.control.local import local_state

METER_INTERVAL_MS = 100.0
METERS_PER_REPORT = 2
METERS_PER_CONSULTATION = 10
SPREAD_MS = 100.0
UNHURRIED_WORK_MS = 200.0
"""With longer work the pair protocol runs slower in proportion, which saves CPU and can only cost nearload."""
_CONFIG = Config.model_validate({"name": "any", "backend": {"urls": ["http://127.0.0.1"]}})


class DaemonModel:
    def __init__(self, number: int, cluster: "NearloadBalancer", rng: random.Random) -> None:
        self.number, self.name = number, str(number)
        self.outliers: OutlierDetector[str] = OutlierDetector(rng, self._reconsider)
        self._cluster, self._clock, self._server = cluster, cluster.clock, cluster.servers[number]
        self._rtt_ms = cluster.scene.topology.rtt_ms[number]
        self._pace = max(1.0, cluster.scene.work_ms / UNHURRIED_WORK_MS)
        self._meter = Meter(self._server.machine.workers if cluster.told else None)
        self.estimate = self._meter.estimate
        self._coordinator = Coordinator(self.name, 0, local_state(_CONFIG, self.estimate, 1, "serving", None), rng, 0)
        self._view = self._coordinator.view
        self._targets: dict[str, Target] = {}
        self._open: dict[SimulatedRequest, tuple[PairedProbe[str] | None, RelayedRequest | None]] = {}
        self._readings = self._arrivals = self._rejected = self.demand = self.pinned = 0
        self._report, self._reported_ms = self._coordinator.report(), 0.0
        self.plan = self._make_plan()
        self._router = Router(cluster.mode, self.plan, rng)
        self._clock.after(rng.uniform(0, METER_INTERVAL_MS * METERS_PER_REPORT), self._measure)

    def pick(self, request: SimulatedRequest) -> int:
        now_ms, in_flight, outliers = self._clock.now_ms, self._server.in_flight, self.outliers
        self._arrivals += 1
        self.demand += 1
        probe = outliers.next_probe(now_ms) if outliers.cases else None
        site = self._router.pick_for(probe, now_ms, in_flight, 1.0, (), outliers.ejected) if probe else None
        if site is None:
            probe, site = None, self._router.pick(now_ms, in_flight, 1.0, outliers.ejected) or self.name
        self._open[request] = probe, None if site == self.name else self._router.depart(site, now_ms, in_flight)
        return int(site)

    def on_response(self, request: SimulatedRequest) -> None:
        (probe, trip), site, now_ms = self._open.pop(request), str(request.site), self._clock.now_ms
        if trip:
            self._router.hear(trip, now_ms, request.in_flight)
            self._router.arrive(trip, now_ms, not request.failed)
        if not request.shed:
            self._rejected += request.failed
            self.outliers.record(site, request.failed, probe, now_ms)

    def _reconsider(self, name: str) -> None:
        if peer := self._view.peers.get(name):
            self._view.set_peer(name, peer._replace(may_send=name not in self.outliers.ejected))

    def _measure(self, _: None) -> None:
        clock, server = self._clock, self._server
        clock.after(METER_INTERVAL_MS, self._measure)
        counters = Counters(
            arrivals=self._arrivals,
            demand=self.demand,
            pinned=self.pinned,
            rejected=self._rejected,
            service=server.log.read(clock.now_ms),
            in_service=server.log.level,
            queued=len(server.queue),
        )
        self.estimate = self._meter.update(counters, clock.now_ms, QUEUE_TIMEOUT_MS)
        server.limit = self.estimate.limit
        server.dispatch()
        self.outliers.sweep(clock.now_ms)
        self._readings += 1
        if self._readings % (METERS_PER_CONSULTATION * round(self._pace)) == 0:
            others = (peer for peer in self._cluster.daemons if peer is not self)
            self._meter.shape.consult(peer._meter.shape.against_batching for peer in others)
        publishing = self._readings % METERS_PER_REPORT == 0
        reporting = publishing and clock.now_ms - self._reported_ms >= METER_INTERVAL_MS * self._pace
        ticking = clock.now_ms / self._pace >= self._coordinator.deadline_ms
        if reporting or ticking:
            self._view.local = self._local_state()
            self._coordinator.repair(clock.now_ms / self._pace)
        if ticking:
            self._send(self._coordinator.tick(clock.now_ms / self._pace))
        if reporting:
            self._report, self._reported_ms = self._coordinator.report(), clock.now_ms
        if publishing:
            news = (self.number, self._report, server.in_flight, clock.now_ms)
            for peer in self._cluster.daemons:
                if peer is not self:
                    clock.after(SPREAD_MS + self._rtt_ms[peer.number] / 2, peer._hear, news)
        if publishing if self._pace == 1 else reporting:
            self.plan = self._make_plan()
            self._router.follow(self.plan)

    def _local_state(self) -> Local:
        known = [peer.estimate.service_ms for peer in self._cluster.daemons if peer.estimate.service_ms]
        health = 0.0 if self.name in self.outliers.ejected else 1.0
        return local_state(_CONFIG, self.estimate, health, "serving", statistics.median(known) if known else None)

    def _hear(self, news: tuple[int, Report, int, float]) -> None:
        number, report, in_flight, at_ms = news
        name, rtt_ms = str(number), self._rtt_ms[number]
        known, ejected = self._view.peers.get(name), name in self.outliers.ejected
        if known is None or known.report is not report:
            self._view.set_peer(name, Peer(report, rtt_ms, may_send=not ejected, may_serve=True))
        if report.accepting:
            self._targets[name] = Target(rtt_ms, report.price, report.load, report.model, in_flight, at_ms, ejected)
        else:
            self._targets.pop(name, None)

    def _send(self, sends: Iterable[Send]) -> None:
        for name, message in sends:
            peer = self._cluster.daemons[int(name)]
            self._clock.after(self._rtt_ms[peer.number] / 2, peer._receive, (self.name, message))

    def _receive(self, letter: tuple[str, Message]) -> None:
        if letter[0] in self._view.peers:
            self._send(self._coordinator.receive(*letter, self._clock.now_ms / self._pace))

    def _make_plan(self) -> Plan:
        view, model, load = self._view, self._view.local.model, self._view.load()
        in_flight, limited = self._server.in_flight, not view.local.working
        home = Target(0.0, model.cost.price(load), load, model, in_flight, self._clock.now_ms, limited)
        targets = {**self._targets, self.name: home}
        return Plan(self.name, dict(view.row.shares), targets, view.local.demand, self.estimate.burstiness)


class NearloadBalancer(Balancer):
    kind = DaemonModel

    def __init__(self, mode: Mode, seed: int, told: bool = False) -> None:
        """With `told`, each site has its true workers as `backend.concurrency`."""
        self.mode, self.told, self._rng = mode, told, random.Random(seed)

    def start(self, scene: Scene, clock: Clock, servers: Sequence[SiteModel]) -> None:
        super().start(scene, clock, servers)
        self.daemons = [self.kind(number, self, self._rng) for number in range(len(servers))]

    def pick(self, request: SimulatedRequest) -> int:
        return self.daemons[request.origin].pick(request)

    def on_response(self, request: SimulatedRequest) -> None:
        self.daemons[request.origin].on_response(request)
