"""nearload as a `Policy` in the latency simulation. Times are in ms.

Each site's `DaemonModel` runs the code of a real daemon: its `ControlPlane`, which gossips, probes and agrees a plan
with its peers in encoded packets, and its `Balancer`, which routes and counts each request. This file only stands in
for the sockets and timers around those two, as `node/daemon.py` and the forwarder's transactions and attempts do. A
daemon is told nothing about the scene. Its name is its site's number.
"""

import math
import random
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from coordinator.balancer.core import Balancer
from coordinator.balancer.handle import Ending, RequestHandle
from coordinator.balancer.retries import Tries, TryFailure, is_unavailable
from coordinator.estimation.counters import Counters
from coordinator.routing.plan import Plan
from coordinator.routing.router import Mode
from nearload.lab.bench.latency.engine import Network, PeerReport, Policy, Receiver
from nearload.lab.bench.latency.results import PlayedRequest
from nearload.lab.bench.latency.scenes import Scene
from nearload.lab.clock import VirtualClock
from node.config import Config
from node.config.services import DEFAULT
from node.control.site import ControlPlane, Packet
from node.control.steering import PlanBuilder
from node.daemon import MEASURE_INTERVAL_S
from node.dataplane.contract import Steering, configure_balancer

JOIN_MS = 2000.0
"""The daemons have this long to find each other before the first request."""
FULL_PACE_WORK_MS = 400.0
"""With longer work than this, the control plane's clock runs slower in proportion. That saves processor time, and
makes its news older than on real daemons."""


class Response(NamedTuple):
    """The head of a response, as one try saw it."""

    status: int = 0
    at_ms: float = 0.0
    report: PeerReport | None = None


class DaemonModel:
    """One site's daemon. It takes the requests of that site's users, and those that peers relay."""

    def __init__(self, number: int, cluster: "NearloadPolicy", rng: random.Random) -> None:
        self.number, self.name = number, str(number)
        self.cluster, self.clock = cluster, cluster.clock
        self.config = config = cluster.config_of(number)
        self.control = ControlPlane(config, rng, self._control_ms)
        self.balancer = Balancer(self.name, config.backend.concurrency, rng, self.clock.now_ms, lambda _: None)
        configure_balancer(self.balancer, config)
        self.attempts: dict[_Attempt, None] = {}  # an ordered set
        self._plans = PlanBuilder(self.control)
        self._timer_ms = math.inf
        self.clock.after(rng.uniform(0, cluster.interval_ms), self._measure)

    # The data plane.

    def accept(self, request: PlayedRequest, client: Receiver) -> None:
        self.balancer.arrivals += 1
        self.balancer.retries.balance += self.config.limits.retry_budget
        _Transaction(self, request, client, request.at_ms + request.upload_ms).start(self.pick(request))

    def accept_relay(self, request: PlayedRequest, is_pinned: bool, origin: Receiver, uploaded_ms: float) -> None:
        self.balancer.pinned += is_pinned
        _Transaction(self, request, origin, uploaded_ms).start([self.balancer.force(self.name)])

    def pick(self, request: PlayedRequest) -> list[RequestHandle]:
        if self.config.replicas > 1 and self.cluster.scene.traffic.idempotent:
            return self.balancer.pick_replicas(self.clock.now_ms, self.config.replicas)
        return [self.balancer.pick(self.clock.now_ms)]

    def on_end(self, handle: RequestHandle, ending: Ending, response: Response) -> None:
        """A try has ended."""
        self.balancer.end(handle, self.clock.now_ms, ending, response.status)

    def read(self, now_ms: float) -> Counters:
        return self.balancer.read(now_ms, read_at_ms=now_ms)

    # The control plane.

    @property
    def _control_ms(self) -> float:
        return self.clock.now_ms / self.cluster.pace

    def _measure(self) -> None:
        now_ms = self.clock.now_ms
        self.clock.after(self.cluster.interval_ms, self._measure)
        self.balancer.sweep(now_ms)
        for attempt in list(self.attempts):
            self.balancer.review(attempt.handle, now_ms)
        self._send(self.control.measure({DEFAULT: self.read(now_ms)}, self._control_ms))
        for _, steering in self._plans.after_reading(self._control_ms):
            self._steer(steering)
        self._after_step()

    def _tick(self, due_ms: float) -> None:
        if due_ms == self._timer_ms:
            self._timer_ms = math.inf
            self._send(self.control.tick(self._control_ms))
            self._after_step()

    def _receive(self, sender: "DaemonModel", body: bytes, is_response: bool) -> None:
        dialled = str(sender.config.peer_listen) if is_response else None
        response, packets = self.control.receive(body, self._control_ms, dialled=dialled)
        if response:
            self._carry(sender, response, is_response=True)
        self._send(packets)
        self._after_step()

    def _send(self, packets: list[Packet]) -> None:
        for packet in packets:
            self._carry(self.cluster.by_address[packet.address], packet.body, is_response=False)

    def _carry(self, peer: "DaemonModel", body: bytes, is_response: bool) -> None:
        delay_ms = self.cluster.scene.topology.rtt_ms[self.number][peer.number] / 2
        self.clock.after(delay_ms * self.cluster.pace, peer._receive, self, body, is_response)

    def _after_step(self) -> None:
        for _, steering in self._plans.for_new_rows(self._control_ms):
            self._steer(steering)
        if (due_ms := max(self.clock.now_ms, self.control.deadline_ms * self.cluster.pace) + 0.01) < self._timer_ms:
            self._timer_ms = due_ms
            self.clock.at(due_ms, self._tick, due_ms)

    def _steer(self, steering: Steering) -> None:
        self.balancer.follow(self._on_real_time(steering.plan), steering.limit, self.clock.now_ms)

    def _on_real_time(self, plan: Plan) -> Plan:
        if (pace := self.cluster.pace) == 1:
            return plan
        targets = {
            site: replace(each, reported_at_ms=each.reported_at_ms * pace) for site, each in plan.targets.items()
        }
        return replace(plan, targets=targets)


class _Transaction:
    """One request at one daemon. It makes tries until one gives the response for `client`, a user or a peer."""

    def __init__(self, daemon: DaemonModel, request: PlayedRequest, client: Receiver, uploaded_ms: float) -> None:
        self.daemon, self.request, self.client, self.uploaded_ms = daemon, request, client, uploaded_ms
        self.at_origin = request.origin == daemon.number
        self.started_ms = daemon.clock.now_ms
        self._racing: list[_Attempt] = []
        self._tries = Tries()
        self._tried: set[str] = set()

    def start(self, handles: list[RequestHandle]) -> None:
        self._racing = [_Attempt(self, handle) for handle in handles]
        for attempt in list(self._racing):
            self.client.upstream = attempt
            attempt.start()

    def accepts(self, attempt: "_Attempt", status: int, refused: bool) -> bool:
        """Whether the client gets this response. If not, another replica is still running, or a retry has begun."""
        daemon, balancer = self.daemon, self.daemon.balancer
        if attempt not in self._racing:
            return False
        if is_unavailable(status) or (attempt.handle.site in balancer.outliers.ejected and status >= 400):
            self._racing.remove(attempt)
            if self._racing:
                self.client.upstream = self._racing[0]
                return False
            self._tries.failed += 1
            self._tried.add(attempt.handle.site)
            is_transient = status == 503 or attempt.handle.site in balancer.outliers.ejected
            failure = TryFailure.FULL if refused else TryFailure.UNAVAILABLE if is_transient else None
            idempotent = daemon.cluster.scene.traffic.idempotent
            may_retry = failure and balancer.retries.allows(self._tries, failure, idempotent, self.at_origin)
            if may_retry and (site := balancer.pick_retry(daemon.clock.now_ms, self._tried)):
                self.start([balancer.force(site)])
                return False
        self._racing, self.client.upstream = [], attempt
        return True


class _Attempt(Receiver):
    """One try of a request, at the local backend or at a peer. It tells the balancer what the forwarder would."""

    def __init__(self, transaction: _Transaction, handle: RequestHandle) -> None:
        self.handle = handle
        self._transaction, self._daemon = transaction, transaction.daemon
        self._balancer, self._clock = transaction.daemon.balancer, transaction.daemon.clock
        self._sent_ms = self._clock.now_ms
        self._client: Receiver | None = None
        """Set once this try's response is the one for the client."""
        self._response = Response()

    def start(self) -> None:
        self._daemon.attempts[self] = None
        may_send = self._balancer.start(self.handle, self, self._clock.now_ms)
        if may_send:
            self.slot_granted(self._clock.now_ms)
        elif may_send is not None:
            self.slot_timed_out(self._clock.now_ms)

    def slot_granted(self, now_ms: float) -> None:
        daemon, request, uploaded_ms = self._daemon, self._transaction.request, self._transaction.uploaded_ms
        self._sent_ms = now_ms
        if uploaded_ms > now_ms:
            self._balancer.await_client(self.handle, now_ms)
            self._clock.at(uploaded_ms, self._uploaded)
        if self.handle.site == daemon.name:
            daemon.cluster.network.to_backend(request, daemon.number, self, uploaded_ms)
        else:
            peer = daemon.cluster.daemons[int(self.handle.site)]
            is_pinned = self.handle.is_judged and not self.handle.is_demand  # it follows its affinity key
            daemon.cluster.network.relay(request, peer.number, self, partial(peer.accept_relay, request, is_pinned))

    def _uploaded(self) -> None:
        if not self.closed:
            self._balancer.client_resumed(self.handle, self._clock.now_ms)

    def slot_timed_out(self, now_ms: float) -> None:
        self._close(Ending.VOID)
        self._transaction.request.shed = True
        if self._transaction.accepts(self, 503, refused=True):
            client = self._transaction.client
            client.head(503, self._daemon.number, self._own_report(refused=True))
            if not client.closed:
                client.end()

    def head(self, status: int, site: int, report: PeerReport | None = None) -> None:
        now_ms, traffic = self._clock.now_ms, self._daemon.cluster.scene.traffic
        self._response = Response(status, now_ms, report)
        if report:
            away_ms = now_ms - self._sent_ms - report.spent_ms
            self._balancer.peer_report(self.handle, now_ms, report.in_flight, away_ms, report.upload_ms)
        if not (refused := bool(report and report.refused)):
            self._balancer.response_head(self.handle, now_ms, status, may_subscribe=traffic.idempotent)
        if self._transaction.accepts(self, status, refused):
            self._client = self._transaction.client
            self._client.head(status, site, self._own_report(refused=False))

    def body(self, size: int) -> None:
        self._balancer.response_body(self.handle, self._clock.now_ms, size)
        if self._client and not self._client.closed:
            self._client.body(size)

    def end(self) -> None:
        report = self._response.report
        self._close(Ending.VOID if report and report.refused else Ending.COMPLETE)
        if self._client and not self._client.closed:
            self._client.end()

    def cancel(self) -> None:
        self._close(Ending.ABANDONED)
        super().cancel()

    def _close(self, ending: Ending) -> None:
        self.closed = True
        del self._daemon.attempts[self]
        self._daemon.on_end(self.handle, ending, self._response)

    def _own_report(self, refused: bool) -> PeerReport | None:
        transaction = self._transaction
        if transaction.at_origin:
            return None
        others = self._balancer.in_flight - (self.handle.local is not None)
        upload_ms = max(0.0, transaction.uploaded_ms - self._sent_ms)
        return PeerReport(others, self._clock.now_ms - transaction.started_ms, upload_ms, refused)


class NearloadPolicy(Policy):
    """A daemon at every site. `settings` are config keys for all of them, and `told` writes each its true workers."""

    def __init__(
        self,
        mode: Mode,
        seed: int,
        daemon_class: type[DaemonModel] = DaemonModel,
        settings: Mapping[str, Any] | None = None,
        told: bool = False,
    ) -> None:
        routing = {"routing": "adaptive" if mode == "adaptive" else "fractions", "relief": mode != "exact"}
        self._settings = {**routing, **(settings or {})}
        self._daemon_class, self._told, self._rng = daemon_class, told, random.Random(seed)

    def lead_ms(self, scene: Scene) -> float:
        self.pace = max(1.0, scene.work_ms / FULL_PACE_WORK_MS)
        self.interval_ms = 1000 * MEASURE_INTERVAL_S * self.pace
        return JOIN_MS * self.pace

    def start(self, scene: Scene, clock: VirtualClock, network: Network) -> None:
        super().start(scene, clock, network)
        self.daemons = [self._daemon_class(number, self, self._rng) for number in range(len(self.sites))]
        self.by_address = {str(daemon.config.peer_listen): daemon for daemon in self.daemons}

    def config_of(self, number: int) -> Config:
        backend = {"urls": ["http://127.0.0.1"], "concurrency": self.sites[number].pool.workers if self._told else None}
        addresses = {"peer_listen": f"site-{number}.example:7946", "join": [f"site-{int(not number)}.example:7946"]}
        return Config.model_validate(
            {"name": str(number), "insecure": True, "backend": backend, **addresses, **self._settings}
        )

    def on_request(self, request: PlayedRequest, client: Receiver) -> None:
        self.daemons[request.origin].accept(request, client)
