"""nearload as a `Balancer` in the latency simulation. Times are in ms.

Each site has a `DaemonModel`, which wires up the same parts as a real daemon, and is told only the round trips:

- `Meter` estimates the site's demand and its backend's capacity from the requests that it sees.
- `Coordinator` runs MinE, the protocol in which pairs of sites divide their load. The result is the site's *row*: the
  share of its users' requests that is planned to run at each site.
- `Router` picks a site for each request, from the row and from the latest queue lengths.
- `OutlierDetector` ejects a site that fails requests which other sites serve.

Gossip is not simulated: a site's report reaches each peer after a fixed delay plus half a round trip. Nothing is
retried. The real parts know sites by name, so a site's name is its number as a string.
"""

import random
import statistics
from collections.abc import Iterable, Sequence

from coordinator.estimation.counters import Counters
from coordinator.estimation.meter import Meter
from coordinator.protocol.core import Coordinator
from coordinator.protocol.messages import Message, Report, Send
from coordinator.protocol.view import LocalState, Peer
from coordinator.routing.outliers import OutlierDetector, PairedProbe
from coordinator.routing.plan import Plan, Target
from coordinator.routing.router import Mode, RelayedRequest, Router
from nearload.lab.bench.latency.engine import QUEUE_TIMEOUT_MS, Balancer, SiteModel
from nearload.lab.bench.latency.results import PlayedRequest
from nearload.lab.bench.latency.scenes import Scene
from nearload.lab.clock import VirtualClock
from node.config import Config
from node.control.local import local_state

MEASURE_INTERVAL_MS = 100.0
MEASUREMENTS_PER_REPORT = 2
MEASUREMENTS_PER_CONSULTATION = 10
"""How often a site takes in its peers' evidence on whether the backends batch requests."""
GOSSIP_DELAY_MS = 100.0
FULL_PACE_WORK_MS = 200.0
"""With longer work than this, MinE is slowed in proportion. That saves processor time, and can only hurt nearload."""
_DEFAULT_CONFIG = Config.model_validate({"name": "any", "backend": {"urls": ["http://127.0.0.1"]}})


class DaemonModel:
    """One site's daemon, which routes the requests of that site's users."""

    def __init__(self, number: int, cluster: "NearloadBalancer", rng: random.Random) -> None:
        self.number, self.name = number, str(number)
        self.outliers: OutlierDetector[str] = OutlierDetector(rng, self._on_ejection_change)
        self._cluster, self._clock, self._site = cluster, cluster.clock, cluster.sites[number]
        self._rtt_ms = cluster.scene.topology.rtt_ms[number]
        self._time_scale = max(1.0, cluster.scene.work_ms / FULL_PACE_WORK_MS)  # how much slower MinE's clock runs
        self._meter = Meter(None)
        self.estimate = self._meter.estimate
        local = local_state(_DEFAULT_CONFIG, self.estimate, 1, "serving", None)
        self._coordinator = Coordinator(self.name, 0, local, rng, 0)
        self._view = self._coordinator.view
        self._targets: dict[str, Target] = {}  # the peers that accept requests, as they last reported
        self._open: dict[PlayedRequest, tuple[PairedProbe[str] | None, RelayedRequest | None]] = {}
        # Running totals for the meter. `demand` counts the requests that the plan may move, and `pinned` the requests
        # that affinity keeps at this site.
        self._measurements = self._arrivals = self._rejected = self.demand = self.pinned = 0
        self._report, self._reported_ms = self._coordinator.report(), 0.0
        self.plan = self._make_plan()
        self._router = Router(cluster.mode, self.plan, rng)
        self._clock.after(rng.uniform(0, MEASURE_INTERVAL_MS * MEASUREMENTS_PER_REPORT), self._measure)

    def pick(self, request: PlayedRequest) -> int:
        """Choose a site: the one that outlier detection wants to probe, if any, and otherwise the router's choice."""
        now_ms, in_flight, outliers = self._clock.now_ms, self._site.in_flight, self.outliers
        self._arrivals += 1
        self.demand += 1
        probe = outliers.next_probe(now_ms) if outliers.cases else None
        if probe and (site := self._router.pick_for(probe, now_ms, in_flight, 1.0, (), outliers.ejected)):
            return self._depart(request, site, probe)
        return self._depart(request, self._router.pick(now_ms, in_flight, 1.0, outliers.ejected) or self.name)

    def _depart(self, request: PlayedRequest, site: str, probe: PairedProbe[str] | None = None) -> int:
        """Note what `on_response` will need, and return the number of `site`."""
        relayed = None if site == self.name else self._router.depart(site, self._clock.now_ms, self._site.in_flight)
        self._open[request] = probe, relayed
        return int(site)

    def on_response(self, request: PlayedRequest) -> None:
        now_ms = self._clock.now_ms
        probe, relayed = self._open.pop(request)
        if relayed:
            self._router.hear(relayed, now_ms, request.reported_in_flight)
            self._router.arrive(relayed, now_ms, not request.failed)
        if not request.shed:  # shedding is a sign of overload, and says nothing of the backend's health
            self._rejected += request.failed
            self.outliers.record(str(request.site), request.failed, probe, now_ms)

    def _on_ejection_change(self, name: str) -> None:
        if peer := self._view.peers.get(name):
            self._view.set_peer(name, peer._replace(may_send=name not in self.outliers.ejected))

    def _measure(self) -> None:
        """The daemon's periodic work: update the estimate and the concurrency limit, and then the plan."""
        now_ms, site = self._clock.now_ms, self._site
        self._clock.after(MEASURE_INTERVAL_MS, self._measure)
        counters = Counters(
            arrivals=self._arrivals,
            demand=self.demand,
            pinned=self.pinned,
            rejected=self._rejected,
            service=site.log.read(now_ms),
            in_service=site.log.level,
            queued=len(site.queue),
        )
        self.estimate = self._meter.update(counters, now_ms, QUEUE_TIMEOUT_MS)
        site.limit = self.estimate.limit
        site.dispatch()
        self.outliers.sweep(now_ms)
        self._measurements += 1
        if self._measurements % (MEASUREMENTS_PER_CONSULTATION * round(self._time_scale)) == 0:
            self._meter.shape.consult(peer._meter.shape.against_batching for peer in self._peers())
        self._coordinate(now_ms)

    def _coordinate(self, now_ms: float) -> None:
        """Run MinE's timer, publish the site's report and queue length, and renew the plan, each when it is due."""
        protocol_ms = now_ms / self._time_scale
        publishing = self._measurements % MEASUREMENTS_PER_REPORT == 0
        # When MinE is slowed, queue lengths are published as often as ever, but with an older report.
        reporting = publishing and now_ms - self._reported_ms >= MEASURE_INTERVAL_MS * self._time_scale
        ticking = protocol_ms >= self._coordinator.deadline_ms
        if reporting or ticking:
            self._view.local = self._local_state()
            self._coordinator.repair(protocol_ms)
        if ticking:
            self._send(self._coordinator.tick(protocol_ms))
        if reporting:
            self._report, self._reported_ms = self._coordinator.report(), now_ms
        if publishing:
            for peer in self._peers():
                delay_ms = GOSSIP_DELAY_MS + self._rtt_ms[peer.number] / 2
                self._clock.after(delay_ms, peer._on_report, self.name, self._report, self._site.in_flight, now_ms)
        if publishing if self._time_scale == 1 else reporting:
            self.plan = self._make_plan()
            self._router.follow(self.plan)

    def _peers(self) -> list["DaemonModel"]:
        return [daemon for daemon in self._cluster.daemons if daemon is not self]

    def _local_state(self) -> LocalState:
        """A site that has not measured its own service time yet assumes the cluster's median."""
        known = [daemon.estimate.service_ms for daemon in self._cluster.daemons if daemon.estimate.service_ms]
        median_ms = statistics.median(known) if known else None
        health = 0.0 if self.name in self.outliers.ejected else 1.0
        return local_state(_DEFAULT_CONFIG, self.estimate, health, "serving", median_ms)

    def _on_report(self, name: str, report: Report, in_flight: int, sent_ms: float) -> None:
        rtt_ms = self._rtt_ms[int(name)]
        ejected = name in self.outliers.ejected
        known = self._view.peers.get(name)
        if known is None or known.report is not report:
            self._view.set_peer(name, Peer(report, rtt_ms, may_send=not ejected, may_serve=True))
        if report.accepting:
            self._targets[name] = Target(rtt_ms, report.price, report.load, report.model, in_flight, sent_ms, ejected)
        else:
            self._targets.pop(name, None)

    def _send(self, sends: Iterable[Send]) -> None:
        for name, message in sends:
            peer = self._cluster.daemons[int(name)]
            self._clock.after(self._rtt_ms[peer.number] / 2, peer._on_message, self.name, message)

    def _on_message(self, sender: str, message: Message) -> None:
        if sender in self._view.peers:
            self._send(self._coordinator.receive(sender, message, self._clock.now_ms / self._time_scale))

    def _make_plan(self) -> Plan:
        view = self._view
        model, load, limited = view.local.model, view.load(), not view.local.working
        local = Target(0.0, model.cost.price(load), load, model, self._site.in_flight, self._clock.now_ms, limited)
        targets = {**self._targets, self.name: local}
        return Plan(self.name, dict(view.row.shares), targets, view.local.demand, self.estimate.burstiness)


class NearloadBalancer(Balancer):
    """A daemon at every site. `mode` is "adaptive", or "relieved" for `routing = "fractions"` with its defaults."""

    def __init__(self, mode: Mode, seed: int, daemon_class: type[DaemonModel] = DaemonModel) -> None:
        self.mode = mode
        self._rng = random.Random(seed)
        self._daemon_class = daemon_class

    def start(self, scene: Scene, clock: VirtualClock, sites: Sequence[SiteModel]) -> None:
        super().start(scene, clock, sites)
        self.daemons = [self._daemon_class(number, self, self._rng) for number in range(len(sites))]

    def pick(self, request: PlayedRequest) -> int:
        return self.daemons[request.origin].pick(request)

    def on_response(self, request: PlayedRequest) -> None:
        self.daemons[request.origin].on_response(request)
