"""The discrete-event world behind `nearload bench scenes`: clients, links and backends. Times are in ms.

`play` gives each request of a scene to the `Policy` under test, which sends it to a site's backend, locally or over a
link. The response comes back to a `Receiver` in the steps that a proxy sees: a head, pieces of a body, and an end. A
client that has waited for too long gives up, which cancels its request at every hop, though a backend works on.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nearload.lab.bench.latency.results import PlayedRequest
from nearload.lab.bench.latency.scenes import Scene, ScenePhase, SceneRequest
from nearload.lab.clock import VirtualClock
from nearload.lab.traffic.workers import BackendKind, WorkerPool

FAILURE_MS = 1.0
"""The time that a backend takes to return an error."""
PIECE_BYTES = 8192
"""A body crosses a link of limited bandwidth in pieces of this size, which take turns with those of other bodies."""


class PeerReport(NamedTuple):
    """What a daemon adds to the head of its response to a relay."""

    in_flight: int
    spent_ms: float
    upload_ms: float
    refused: bool
    """The request reached no backend, because the site's queue was full."""


class Receiver:
    """The side of one hop that waits for a response. Senders pass it nothing once it is `closed`."""

    closed = False
    upstream: "Receiver | None" = None
    """The next hop's receiver of the same response, which is cancelled with this one."""

    def head(self, status: int, site: int, report: PeerReport | None = None) -> None:
        raise NotImplementedError

    def body(self, size: int) -> None:
        raise NotImplementedError

    def end(self) -> None:
        raise NotImplementedError

    def cancel(self) -> None:
        self.closed = True
        if self.upstream and not self.upstream.closed:
            self.upstream.cancel()


class SiteModel:
    """A site's backend, with the faults that the current phase gives it."""

    def __init__(self, clock: VirtualClock, scene: Scene, number: int, pool: WorkerPool) -> None:
        self.pool = pool
        self.slowdown = 1.0
        self.broken = self.hung = False
        self.in_flight = 0
        self._clock, self._traffic, self._number = clock, scene.traffic, number

    def accept(self, request: PlayedRequest, receiver: Receiver) -> None:
        """The whole request has arrived."""
        if self.hung:
            return
        full = self._traffic.refuses_when_full and self.pool.running >= self.pool.workers
        if self.broken or request.fails or full:
            self._clock.after(FAILURE_MS, self._respond, receiver, 429 if self.broken else 503, 0)
            return
        status = self._traffic.status
        if self._traffic.early_head:
            receiver.head(status, self._number)
            status = 0

        def finish() -> None:
            self.in_flight -= 1
            self._respond(receiver, status, self._traffic.response_bytes)

        self.in_flight += 1
        request.service_ms = request.work_ms * self.slowdown
        self.serve(request, finish)

    def serve(self, request: PlayedRequest, on_served: Callable[[], None]) -> None:
        """Do the request's work. A site with several backends overrides this."""
        self.pool.run(request.service_ms, on_served)

    def _respond(self, receiver: Receiver, status: int, size: int) -> None:
        """A `status` of 0 means that the head has been sent."""
        if status and not receiver.closed:
            receiver.head(status, self._number)
        if size and not receiver.closed:
            receiver.body(size)
        if not receiver.closed:
            receiver.end()


class RelayLink:
    """The relay path in one direction between two sites. Pings and gossip do not share its bandwidth or its faults."""

    def __init__(self, clock: VirtualClock, delay_ms: float, bytes_per_ms: float) -> None:
        self.swallows = False
        self.bytes_per_ms = bytes_per_ms
        self._clock, self._delay_ms = clock, delay_ms
        self._free_at_ms = -math.inf

    def send(self, size: int, callback: Callable[..., object], *args: object) -> float:
        """Deliver `size` bytes after whatever is already waiting. Returns when they will have left."""
        self._free_at_ms = max(self._free_at_ms, self._clock.now_ms) + size / self.bytes_per_ms
        if not self.swallows:
            self._clock.at(self._free_at_ms + self._delay_ms, callback, *args)
        return self._free_at_ms


class _AcrossLink(Receiver):
    """Carries a response back over a link."""

    def __init__(self, clock: VirtualClock, link: RelayLink, receiver: Receiver) -> None:
        self._clock, self._link, self._receiver = clock, link, receiver
        self._unsent = 0
        self._ended = False

    def head(self, status: int, site: int, report: PeerReport | None = None) -> None:
        self._link.send(0, self._deliver, self._receiver.head, status, site, report)

    def body(self, size: int) -> None:
        self._unsent = size
        self._send_piece()

    def end(self) -> None:
        self._ended = True
        if not self._unsent:
            self._link.send(0, self._deliver, self._receiver.end)

    def _send_piece(self) -> None:
        size = min(self._unsent, PIECE_BYTES)
        self._unsent -= size
        left_ms = self._link.send(size, self._deliver, self._receiver.body, size)
        if self._unsent and not self.closed:
            self._clock.at(left_ms, self._send_piece)
        elif self._ended:
            self.end()

    def _deliver(self, call: Callable[..., object], *args: object) -> None:
        if not self._receiver.closed:
            call(*args)


class Network:
    """The backends of all sites, and the links between them."""

    def __init__(self, scene: Scene, clock: VirtualClock, site_class: type[SiteModel]) -> None:
        self._scene, self._clock = scene, clock
        pools = [WorkerPool(clock, scene.backend, workers) for workers in scene.topology.workers]
        if scene.backend == BackendKind.DATABASE:
            pools = [WorkerPool(clock, scene.backend, scene.database_workers)] * len(pools)
        self.sites = [site_class(clock, scene, number, pool) for number, pool in enumerate(pools)]
        bandwidth = scene.traffic.link_bytes_per_ms
        self._links = [[RelayLink(clock, rtt_ms / 2, bandwidth) for rtt_ms in row] for row in scene.topology.rtt_ms]

    def begin_phase(self, phase: ScenePhase) -> None:
        for number, site in enumerate(self.sites):
            site.slowdown = phase.slowdown[number]
            site.broken, site.hung = number in phase.broken, number in phase.hung
            if phase.workers:
                site.pool.configure(site.pool.kind, phase.workers[number])
            for links in self._links:
                links[number].swallows = number in phase.cut_off

    def to_backend(self, request: PlayedRequest, site: int, receiver: Receiver, uploaded_ms: float) -> None:
        """Give a request to a site's backend, which starts on it once its body is complete, at `uploaded_ms`."""
        if uploaded_ms > self._clock.now_ms:
            self._clock.at(uploaded_ms, self.sites[site].accept, request, receiver)
        else:
            self.sites[site].accept(request, receiver)

    def relay(
        self, request: PlayedRequest, site: int, receiver: Receiver, arrive: Callable[[Receiver, float], object]
    ) -> None:
        """Send a request from its origin to another site.

        When its head gets there, `arrive` is called with the receiver for the response, and the time at which the
        request's body will be complete.
        """
        out = self._links[request.origin][site]
        receiver.upstream = back = _AcrossLink(self._clock, self._links[site][request.origin], receiver)

        def head_arrives() -> None:
            if not back.closed:
                arrive(back, uploaded_ms)

        out.send(0, head_arrives)
        sent_ms = out.send(size, bool) if (size := self._scene.traffic.request_bytes) else -math.inf
        uploaded_ms = (
            max(sent_ms, request.at_ms + request.upload_ms) + self._scene.topology.rtt_ms[request.origin][site] / 2
        )


class Policy:
    """A load-balancing policy under test. One instance routes for all origins, and serves for one run.

    This base class is a plain proxy at each origin, which reaches every site's backend directly. Subclasses override
    `pick` and `on_response`, or else `on_request`.
    """

    def lead_ms(self, scene: Scene) -> float:
        """How long before the first request the policy is started."""
        return 0.0

    def start(self, scene: Scene, clock: VirtualClock, network: Network) -> None:
        """Called once, before anything else."""
        self.scene, self.clock, self.network, self.sites = scene, clock, network, network.sites

    def on_phase(self, phase: ScenePhase) -> None:
        """The demand or the faults have changed. Only baselines use this: nearload has to find out by measuring."""

    def on_request(self, request: PlayedRequest, client: Receiver) -> None:
        request.site = site = self.pick(request)
        if site == request.origin:
            self.network.to_backend(request, site, client, request.at_ms + request.upload_ms)
        else:
            self.network.relay(request, site, client, lambda *hop: self.network.to_backend(request, site, *hop))

    def pick(self, request: PlayedRequest) -> int:
        """Return the site that is to serve the request."""
        raise NotImplementedError

    def on_response(self, request: PlayedRequest) -> None:
        """The response has reached the request's client, or the client has given up."""


class _Client(Receiver):
    def __init__(self, clock: VirtualClock, request: PlayedRequest, on_done: Callable[[PlayedRequest], None]) -> None:
        self._clock, self._request, self._on_done = clock, request, on_done

    def head(self, status: int, site: int, report: PeerReport | None = None) -> None:
        self._request.site = site
        self._request.failed = status >= 400 and status != 404

    def body(self, size: int) -> None:
        pass

    def end(self) -> None:
        self.closed = True
        self._request.latency_ms = self._clock.now_ms - self._request.at_ms
        self._on_done(self._request)

    def give_up(self) -> None:
        if not self.closed:
            self._request.failed = True
            self.cancel()
            self.end()


def play(
    scene: Scene, requests: Sequence[SceneRequest], policy: Policy, site_class: type[SiteModel] = SiteModel
) -> list[PlayedRequest]:
    """Run until all `requests`, which are in order of arrival, have ended. Return what became of each."""
    clock = VirtualClock()
    clock.now_ms = -policy.lead_ms(scene)
    network = Network(scene, clock, site_class)
    played = [PlayedRequest(*request) for request in requests]
    unfinished = len(played)

    def on_done(request: PlayedRequest) -> None:
        nonlocal unfinished
        unfinished -= 1
        policy.on_response(request)

    policy.start(scene, clock, network)
    for phase in scene.phases:
        clock.at(phase.from_ms, network.begin_phase, phase)
        clock.at(phase.from_ms, policy.on_phase, phase)
    for request in played:
        clock.run_until(request.at_ms)
        client = _Client(clock, request, on_done)
        if scene.traffic.patience_ms < math.inf:
            clock.after(scene.traffic.patience_ms, client.give_up)
        policy.on_request(request, client)
    while unfinished:  # a policy's periodic timers never end, so the clock cannot simply run out
        clock.run_until(clock.now_ms + scene.work_ms)
    return played
