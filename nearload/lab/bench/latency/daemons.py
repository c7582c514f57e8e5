"""nearload in the simulation: the daemon's own meter, pair protocol and routers, told nothing but round trips.

Only gossip is a stand-in: a site's report reaches each peer after a fixed time plus the way there.
"""

import random
import statistics
from collections.abc import Callable, Iterable, Sequence

from coordinator.estimation.counters import Estimate
from coordinator.estimation.meter import Meter
from coordinator.protocol.core import Coordinator
from coordinator.protocol.messages import Message, Report, Send
from coordinator.protocol.view import Peer
from coordinator.routing.plan import Plan, Router, Target
from nearload.lab.bench.latency.engine import Balancer, Clock, Job, Server
from nearload.lab.bench.latency.scenes import Scene
from node.config import Config
from node.control.local import UNKNOWN_SERVICE_MS, local_state

METER_INTERVAL_MS = 100.0
METERS_PER_REPORT = 2
SPREAD_MS = 100.0
UNHURRIED_WORK_MS = 200.0
"""With longer work the pair protocol runs slower in proportion, which saves CPU and can only cost nearload."""
_CONFIG = Config.model_validate({"name": "any", "backend": {"urls": ["http://127.0.0.1"]}})


class _Daemon:
    def __init__(self, number: int, cluster: "Daemons", router: Router, rng: random.Random) -> None:
        self.number, self.name, self.router = number, str(number), router
        self.estimate = Estimate()
        self._cluster, self._clock, self._server = cluster, cluster.clock, cluster.servers[number]
        self._rtt_ms = cluster.scene.world.rtt_ms[number]
        self._pace = max(1.0, cluster.scene.work_ms / UNHURRIED_WORK_MS)
        self._meter = Meter(None if cluster.learn else self._server.workers)
        self._coordinator = Coordinator(self.name, 0, local_state(_CONFIG, self.estimate, 1, "serving", 1), rng, 0)
        self._view = self._coordinator.view
        self._targets: dict[str, Target] = {}
        self._readings = 0
        self._report, self._reported_ms = self._coordinator.report(), 0.0
        self._steer()
        self._clock.after(rng.uniform(0, METER_INTERVAL_MS * METERS_PER_REPORT), self._measure)

    def _measure(self, _: None) -> None:
        clock, server = self._clock, self._server
        clock.after(METER_INTERVAL_MS, self._measure)
        self.estimate = self._meter.update(server.read(), clock.now_ms)
        if server.admit != self.estimate.admit:
            server.admit = self.estimate.admit
            server.dispatch()
        self._readings += 1
        publishing = self._readings % METERS_PER_REPORT == 0
        reporting = publishing and clock.now_ms - self._reported_ms >= METER_INTERVAL_MS * self._pace
        ticking = clock.now_ms / self._pace >= self._coordinator.deadline_ms
        if reporting or ticking:
            self._view.local = local_state(_CONFIG, self.estimate, 1.0, "serving", self._guessed_service_ms())
        if ticking:
            self._send(self._coordinator.tick(clock.now_ms / self._pace))
        if reporting:
            self._report, self._reported_ms = self._coordinator.report(), clock.now_ms
        if publishing:
            news = (self.number, self._report, server.present, clock.now_ms)
            for peer in self._cluster.daemons:
                if peer is not self:
                    clock.after(SPREAD_MS + self._rtt_ms[peer.number] / 2, peer._hear, news)
        if publishing or self._pace == 1:
            self._steer()

    def _guessed_service_ms(self) -> float:
        if self.estimate.service_ms:
            return self.estimate.service_ms
        known = [peer.estimate.service_ms for peer in self._cluster.daemons if peer.estimate.service_ms]
        return statistics.median(known or [UNKNOWN_SERVICE_MS])

    def _hear(self, news: tuple[int, Report, int, float]) -> None:
        number, report, present, at_ms = news
        name, rtt_ms, model = str(number), self._rtt_ms[number], report.model
        known = self._view.peers.get(name)
        if known is None or known.report is not report:
            self._view.set_peer(name, Peer(report, rtt_ms, may_send=True, may_serve=True))
        self._targets[name] = Target(
            rtt_ms, report.price, report.load, model.service_ms, model.concurrency, present, at_ms
        )

    def _send(self, sends: Iterable[Send]) -> None:
        for name, message in sends:
            peer = self._cluster.daemons[int(name)]
            self._clock.after(self._rtt_ms[peer.number] / 2, peer._receive, (self.name, message))

    def _receive(self, letter: tuple[str, Message]) -> None:
        if letter[0] in self._view.peers:
            self._send(self._coordinator.receive(*letter, self._clock.now_ms / self._pace))

    def _steer(self) -> None:
        view, model, load = self._view, self._view.local.model, self._view.load()
        home = Target(
            0.0,
            model.cost.price(load),
            load,
            model.service_ms,
            model.concurrency,
            self._server.present,
            self._clock.now_ms,
        )
        targets = {**self._targets, self.name: home}
        self.router.follow(Plan(self.name, dict(view.row.shares), targets, view.local.demand, self.estimate.dispersion))


class Daemons(Balancer):
    def __init__(self, make_router: Callable[[random.Random], Router], seed: int, learn: bool = True) -> None:
        self.learn = learn
        self._make_router, self._rng = make_router, random.Random(seed)

    def start(self, scene: Scene, clock: Clock, servers: Sequence[Server]) -> None:
        super().start(scene, clock, servers)
        self.daemons = [
            _Daemon(number, self, self._make_router(self._rng), self._rng) for number in range(len(servers))
        ]

    def pick(self, origin: int) -> int:
        return int(self.daemons[origin].router.pick(self.clock.now_ms, self.servers[origin].present) or origin)

    def answered(self, job: Job) -> None:
        if job.site != job.origin:
            self.daemons[job.origin].router.hear(str(job.site), self.clock.now_ms, job.present)
