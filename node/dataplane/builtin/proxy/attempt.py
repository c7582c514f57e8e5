"""One try of a request, at one of the site's backends or at one peer.

    start -> (queue) -> admitted -> (dial) -> connected -> answer head -> answer body -> close

It may close at any step. `close` acts once, and gives back the slot and the stream.
"""

import math
from typing import Protocol

from coordinator.routing.outliers import is_failure
from node.dataplane.builtin.faults import NOT_CONNECTED, OVERLOAD, Fault
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.heads import STREAMED, ResponseHead
from node.dataplane.builtin.http.streams import HALF_CLOSE_GRACE_S, Upstream
from node.dataplane.builtin.proxy import placement, relaying
from node.dataplane.builtin.proxy.accounting import Accounted
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.dataplane.builtin.upstream.peers import RelayPeer
from node.dataplane.builtin.upstream.pool import Pool

# A backend may close an idle connection just as a request sets out. One that cannot be repeated takes only a
# connection too young for any common server to give up.
UNREPEATABLE_IDLE_S = 1.0
STALL_S = 1.0  # a transfer that has stalled, or waits for its client, for this long gives up its slot
STREAM_S = 30.0  # and so does any answer that has flowed for this long
PEER_SLACK_S = 0.5  # on top of timeouts.idle_s, so that the peer is the one to notice its silent backend
MAX_STRAGGLERS = 1024  # replicas that run on after their request has its answer
MAX_DISCARDED_BYTES = 1 << 20
_ANY_AGE = -math.inf
_RETRIED_STATUSES = (502, 503)


class Owner(Protocol):
    """The exchange, as its attempts see it."""

    def attempt_ready(self) -> None:
        """It can take more of the body."""

    def interim(self, response: ResponseHead) -> None: ...

    def accepts(self, attempt: "Attempt", response: ResponseHead, fault: Fault | None, now: float) -> bool:
        """Whether this answer is the one for the client. `fault` is what it says of the backend or the peer."""

    def response_head(
        self, attempt: "Attempt", response: ResponseHead, data: bytes, end: bytes | None, now: float
    ) -> None: ...

    def response_body(self, attempt: "Attempt", data: bytes, end: bytes | None, now: float) -> None: ...

    def attempt_failed(self, attempt: "Attempt", fault: Fault, now: float) -> None: ...


class Attempt(Accounted):
    __slots__ = (
        *("_awaited_pool", "_lasts", "_straggles", "active_at", "response_bytes", "closed", "last_resort", "owner"),
        *("paused", "peer", "picked_at", "reached_backend", "status", "status_follows", "stream"),
    )

    def __init__(
        self, owner: Owner, request: Request, service: ServiceProxy, site_name: str, last_resort: bool, now: float
    ) -> None:
        self.owner: Owner | None = owner
        """None once the exchange no longer listens."""
        self.request = request
        self.service = service
        self.site_name = site_name
        self.peer = service.peers.by_name.get(site_name)
        self.last_resort = last_resort
        self.picked_at = self.admitted_at = self.active_at = now
        self.backend = self.local_request = self.trip = self.site_probe = self.backend_probe = None
        self.stream: Upstream | None = None
        self._awaited_pool: Pool | None = None
        self.status = 0
        """Of its answer, once that has begun. A gRPC status replaces it with the one that means the same."""
        self.status_follows = False
        """The answer is a gRPC stream, whose status comes in its trailers."""
        self.response_bytes = 0
        self.reached_backend = False
        """A backend may have seen the request."""
        self.site_is_judged = self.backend_is_judged = self.paused = self._lasts = self._straggles = self.closed = False

    # Towards the next hop.

    def start(self, now: float) -> None:
        service, peer = self.service, self.peer
        service.attempts.add(self)
        if peer is None:
            if self.request.waits:
                self._go_to_backend(now)
            else:
                service.limiter.enter(self, now)
            return
        if not self.request.waits:
            self.trip = service.router.depart(self.site_name, now * 1000, service.in_flight, self.request.cost)
        peer.pending.add(self)
        self._connect(peer.pool, _ANY_AGE, now)
        if self.stream is not None:
            peer.pool.keep_one_spare(service.timeouts.connect_s)

    def admitted(self, now: float) -> None:
        self.admitted_at = now
        self.local_request = self.service.log.begin(now * 1000)
        self._go_to_backend(now)

    def _go_to_backend(self, now: float) -> None:
        request, backends, backend = self.request, self.service.backends, None
        login = request.login
        if request.place is not None:
            backend = placement.backend_of_key(self.service, request, request.place.backend)
        if login is not None and login.is_ready and login.backend is not None and not request.failed_tries:
            backend = login.backend
        elif len(backends.all) > 1 and not request.failed_tries:
            self.backend_is_judged = True
            if backends.outliers.cases and backend is None:
                backend, self.backend_probe = backends.choose_for_probe(now)
        lasts = self.local_request is None or request.head.upgrade != b""
        self.backend = backend = backend or backends.choose(request.tried, self.last_resort, lasts)
        if backend is None:
            self.fail(Fault.NO_BACKEND, now)
            return
        if request.place is not None:
            request.place.backend = backend
        if self.local_request is not None:
            backend.outstanding += 1
        if lasts:
            self._lasts = True
            backend.long_lived += 1
        needs_http1 = request.head.upgrade or (login is not None and not request.is_grpc)
        pool = backend.http1_pool if needs_http1 else backend.pool
        self._connect(pool, _ANY_AGE if request.idempotent else now - UNREPEATABLE_IDLE_S, now)

    def _connect(self, pool: Pool, idle_after: float, now: float) -> None:
        request, stream = self.request, None
        if (login := request.login) is not None:
            login.site_name, login.backend = self.site_name, self.backend
            stream = login.take(pool)
        if stream is None and not request.fresh:
            stream = pool.take(idle_after)
        if stream is None:
            self._awaited_pool = pool
            pool.wait(self, self.request.fresh, self.service.timeouts.connect_s)
        else:
            self.connected(stream, now)

    def connected(self, stream: Upstream, now: float) -> None:
        """Send the head, and the body so far."""
        request = self.request
        self.stream = stream
        self.reached_backend = True
        self.active_at = now
        headers = request.headers
        if request.login is not None:
            request.login.adopt(stream)
        if self.peer is not None:
            headers += relaying.request_headers(request, self.peer)
        if request.is_grpc and request.deadline < math.inf:
            headers += grpc.timeout_header(request.deadline - now)
        stream.send_request(self, request.head, headers, bytes(request.kept) if request.kept else b"", request.end, now)
        if request.body_bytes and self.owner is not None:
            self.owner.attempt_ready()

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None:
        if self.stream is not None:
            self.active_at = now
            self.stream.send_body(data, end, now)

    def throttle(self, paused: bool, now: float) -> None:
        if paused != self.paused and self.stream is not None:
            self.paused = paused
            self.active_at = now
            self.stream.throttle(paused)

    # From the next hop.

    def upstream_ready(self, now: float) -> None:
        self.active_at = now
        if self.owner is not None:
            self.owner.attempt_ready()

    def interim(self, response: ResponseHead, now: float) -> None:
        self.active_at = now
        if self.owner is not None:
            self.owner.interim(response)

    def response_head(self, response: ResponseHead, data: bytes, end: bytes | None, now: float) -> None:
        self.active_at = now
        self.response_bytes = len(data)
        self.status = status = response.status
        fault = Fault.UNAVAILABLE if status in _RETRIED_STATUSES else None
        if (backend := self.backend) is not None and status < 500:
            backend.served_at = now
        if self.peer is not None:
            fault = self._read_peer_report(self.peer, response, now) or fault
        if self.request.is_grpc and status == 200 and grpc.is_call(response.lines):
            self.status_follows = end is None and response.length == STREAMED
            if not self.status_follows:
                self._note_status(grpc.http_status(response.lines + (end or b"")) or status, now)
        elif status >= 300 or (backend is not None and backend.consecutive_failures):
            # A blamed target is only being tested, and the client should not pay for that.
            if is_failure(status) and self.reached_backend and self.target_is_ejected:
                fault = fault or Fault.UNAVAILABLE
            self._note_status(status, now)
        if end is not None:
            self.stream = None
        owner = self.owner
        if owner is not None and not owner.accepts(self, response, fault, now):
            owner = self.owner = None
            if self.request.end is None or status == 101:
                self.close(now)
        if end is not None:
            self._complete(now)
        if owner is not None:
            owner.response_head(self, response, data, end, now)

    def response_body(self, data: bytes, end: bytes | None, now: float) -> None:
        self.active_at = now
        self.response_bytes += len(data)
        owner = self.owner
        if end is not None:
            self.stream = None
            if self.status_follows:
                self._note_status(grpc.http_status(end) or self.status, now)
            self._complete(now)
        if owner is not None:
            owner.response_body(self, data, end, now)
        elif self.response_bytes > MAX_DISCARDED_BYTES:
            self.close(now)

    def _note_status(self, status: int, now: float) -> None:
        self.status = status
        if self.backend is not None and (self.backend.consecutive_failures or status >= 500):
            self.service.backends.record_status(self.backend, status, now)
        if is_failure(status) and self.reached_backend:
            self.judge(True, now)

    def _read_peer_report(self, peer: RelayPeer, response: ResponseHead, now: float) -> Fault | None:
        peer.pending.discard(self)
        if self.trip and (in_flight := relaying.in_flight(response)) is not None:
            self.service.router.hear(self.trip, now * 1000, in_flight)
        fault = relaying.refusal(response)
        if fault is None:
            return relaying.failure(response)
        self.reached_backend = False
        if fault is Fault.UNTRUSTED or (fault is Fault.MISDIRECTED and self.request.login is None):
            self.service.peers.avoid(peer, f"it answers: {fault.details}", now)
        return fault if fault in OVERLOAD or fault is Fault.RECONNECT else Fault.PEER_REFUSED

    def upstream_failed(self, fault: Fault, now: float) -> None:
        self.stream = None
        if fault is Fault.REFUSED_STREAM:
            self.reached_backend = False
        self.fail(Fault.DEADLINE if now >= self.request.deadline else fault, now)

    # Ending.

    def _complete(self, now: float) -> None:
        served = not is_failure(self.status)
        if served and (self.service.outliers.cases or self.service.backends.outliers.cases):
            self.judge(False, now)
        self.close(now, served)

    def peer_froze(self, now: float) -> None:
        """What cannot be repeated waits on: the peer may yet wake and answer."""
        if not self.reached_backend or (self.request.idempotent and self.request.kept is not None):
            self.fail(Fault.FROZEN, now)

    def lose(self, now: float) -> None:
        """Another replica has answered. This one runs on unheard, since the plan counts it as load."""
        self.owner = None
        if self.request.end is None or self.service.stragglers >= MAX_STRAGGLERS:
            self.close(now)
        else:
            self._straggles = True
            self.service.stragglers += 1

    def sweep(self, now: float) -> None:
        stream, request, timeouts = self.stream, self.request, self.service.timeouts
        if now >= request.deadline:
            self.fail(Fault.DEADLINE, now)
            return
        if stream is None:
            return  # the queue and the dial keep their own time
        quiet_s, age_s = now - self.active_at, now - self.admitted_at
        uploading = request.end is None and not stream.blocked
        if age_s > STALL_S:
            if self.status:
                self.judge(False, now)  # a verdict cannot wait for the end of a stream
            if uploading or self.paused or (self.status and (quiet_s > STALL_S or age_s > STREAM_S)):
                self.stop_being_load(now)
        # A gRPC stream may rightly be quiet for long, and a call with a deadline says itself how long it may take.
        lasting = request.is_grpc and not self.paused and (uploading or self.status or request.deadline < math.inf)
        if self.status == 101 and request.end is not None and not (stream.can_half_close or self.paused):
            if quiet_s > HALF_CLOSE_GRACE_S:
                self.fail(Fault.IDLE_STREAM, now)  # the next hop cannot be told that the client has finished
        elif self.status == 101 or lasting:
            if quiet_s > max(timeouts.tunnel_s, timeouts.idle_s if lasting else 0):
                self.fail(Fault.IDLE_STREAM, now)
        elif quiet_s > timeouts.idle_s + (0 if self.peer is None or uploading else PEER_SLACK_S):
            self.fail(Fault.CLIENT_TIMEOUT if uploading or self.paused else Fault.TIMEOUT, now)

    def cut_off(self, banned: frozenset[str], now: float) -> None:
        if self.request.origin in banned:
            self.fail(Fault.BANNED, now)
        elif self.peer is not None and self.site_name in banned:
            self.fail(Fault.INCOMPLETE if self.status else Fault.CLOSED, now)

    def fail(self, fault: Fault, now: float) -> None:
        if self.closed:
            return
        service, owner = self.service, self.owner
        targets_fault = fault.status >= 500 and fault not in (Fault.STALE, Fault.NO_FILES)
        # A peer that is lost is avoided until it answers a probe, which says nothing of its backends.
        if targets_fault and self.reached_backend and (self.peer is None or self.status):
            self.judge(True, now)
        if targets_fault and not self.status and fault is not Fault.DEADLINE:
            if self.backend is not None:
                service.backends.record_fault(self.backend, fault, now)
            elif self.peer is not None and (fault in NOT_CONNECTED or fault is Fault.CLOSED):
                cause = self.peer.pool.dialer.last_error if fault in NOT_CONNECTED else fault.details
                service.peers.avoid(self.peer, cause, now)
        self.close(now)
        if owner is not None:
            owner.attempt_failed(self, fault, now)

    def close(self, now: float, served: bool = False) -> None:
        if self.closed:
            return
        self.closed = True
        self.owner = None
        service = self.service
        service.attempts.discard(self)
        if self.stream is not None:
            stream, self.stream = self.stream, None
            stream.cancel(now)
        elif self._awaited_pool is not None:
            self._awaited_pool.stop_waiting(self)
        if self._straggles:
            service.stragglers -= 1
        if self._lasts and self.backend is not None:
            self.backend.long_lived -= 1
        if self.peer is None:
            if self.backend is None:
                service.limiter.waiting.pop(self, None)
        elif not self.status:
            self.peer.pending.discard(self)
        self.stop_being_load(now, served)
