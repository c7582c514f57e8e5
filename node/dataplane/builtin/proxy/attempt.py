"""One try of a request, at one of this site's backends or at one peer (another site).

    local:    start -> (wait for a slot) -> admitted -> (dial) -> connected -> response_head -> response_body -> close
    relayed:  start ----------------------------------> (dial) -> connected -> response_head -> response_body -> close

A `Transaction` makes the attempt, and decides what follows if it fails. The attempt is driven by callbacks from the
concurrency limiter, the connection pool and its stream, and gets its timeouts from the periodic `sweep`. It may end at
any step. Every end goes through `close`, which acts once and gives back the slot and the stream.

It tells the service's `Balancer` of each step, through its `handle`, and the balancer decides what counts as load and
as evidence against a target. Times are in seconds here, and in ms there.
"""

import math
from typing import Protocol

from coordinator.balancer.handle import Ending, RequestHandle
from coordinator.routing.outliers import is_failure
from node.dataplane.builtin.faults import NOT_CONNECTED, OVERLOAD, Fault
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.heads import STREAMED, ResponseHead
from node.dataplane.builtin.http.streams import HALF_CLOSE_GRACE_S, Upstream
from node.dataplane.builtin.proxy import placement, rewrite
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.dataplane.builtin.upstream.backends import Backend
from node.dataplane.builtin.upstream.peers import RelayPeer
from node.dataplane.builtin.upstream.pool import Pool

# A backend may close an idle connection just as a request is sent on it. A request that is not idempotent could not be
# retried then, so it reuses only a connection that has been idle for less than any common keep-alive timeout.
UNREPEATABLE_IDLE_S = 1.0
PEER_SLACK_S = 0.5  # added to timeouts.idle_s for a relay, so that the peer notices its own silent backend first
MAX_STRAGGLERS = 1024  # replicas of one service that may run on after another has given the response
MAX_DISCARDED_BYTES = 1 << 20  # of an unwanted response, which is read to its end so that the connection can be reused
_ANY_AGE = -math.inf
_COMPLETE = Ending.COMPLETE
_RETRIED_STATUSES = (502, 503)


class AttemptOwner(Protocol):
    """The transaction, as its attempts see it. `Transaction` documents these calls."""

    def attempt_ready(self) -> None: ...

    def interim(self, response: ResponseHead) -> None: ...

    def accepts(self, attempt: "Attempt", response: ResponseHead, fault: Fault | None, now: float) -> bool: ...

    def response_head(
        self, attempt: "Attempt", response: ResponseHead, data: bytes, end: bytes | None, now: float
    ) -> None: ...

    def response_body(self, attempt: "Attempt", data: bytes, end: bytes | None, now: float) -> None: ...

    def attempt_failed(self, attempt: "Attempt", fault: Fault, now: float) -> None: ...


class Attempt:
    """Sends the request to one next hop, and receives the response (a `ResponseReceiver` of `http/streams.py`)."""

    __slots__ = (
        *("_awaited_pool", "_closed", "_owner", "_paused", "_sent_at", "active_at", "admitted_at", "backend", "handle"),
        *("peer", "picked_at", "reached_backend", "request", "response_bytes", "service", "status"),
        *("peer_timing", "status_in_trailers", "stream"),
    )

    def __init__(
        self, owner: AttemptOwner, request: Request, service: ServiceProxy, handle: RequestHandle, now: float
    ) -> None:
        self._owner: AttemptOwner | None = owner
        """None once the transaction no longer wants this attempt's response."""
        self.request = request
        self.service = service
        self.handle = handle
        self.peer = service.peers.by_name.get(handle.site)
        """None if the attempt runs at this site."""
        self.peer_timing: rewrite.PeerTiming | None = None
        self.backend: Backend | None = None
        """The local backend, once one is chosen."""
        self.picked_at = self._sent_at = now
        self.admitted_at = now
        """When the attempt got its slot, if it had to queue for one."""
        self._awaited_pool: Pool | None = None
        self.stream: Upstream | None = None
        """Set from `connected` until the response ends or fails."""
        self.active_at = now
        """When the stream last made progress. Idle timeouts count from here."""
        self.reached_backend = False
        """A backend may have seen the request: it was sent, and the next hop has not said that it refused it."""
        self.status = 0
        """The response's status, or 0 before it begins. A gRPC status replaces it with its HTTP equivalent."""
        self.status_in_trailers = False
        """The response is a gRPC stream, whose real status comes at its end."""
        self.response_bytes = 0
        self._paused = False
        """The response is not being read, because the client cannot keep up."""
        self._closed = False

    # Towards the next hop.

    def start(self, now: float) -> None:
        """Ask for a slot at this site, or connect to the peer. This may fail the attempt before it returns."""
        service, peer = self.service, self.peer
        service.attempts.add(self)
        may_send = service.balancer.start(self.handle, self, now * 1000)
        if peer is not None:
            peer.pending.add(self)
            self._connect(peer.pool, _ANY_AGE, now)
            if self.stream is not None:
                peer.pool.keep_one_spare(service.timeouts.connect_s)
        elif may_send:
            self._go_to_backend(now)
        elif may_send is not None:
            self.fail(Fault.QUEUE_FULL, now)

    def slot_granted(self, now_ms: float) -> None:
        self.admitted_at = now_ms / 1000
        self._go_to_backend(self.admitted_at)

    def slot_timed_out(self, now_ms: float) -> None:
        self.fail(Fault.QUEUE_TIMEOUT, now_ms / 1000)

    def _go_to_backend(self, now: float) -> None:
        """Choose a local backend and connect. A reserved connection comes first, then affinity, then outlier probes."""
        request, backends = self.request, self.service.backends
        reservation = request.reservation
        backend = outliers = probe = None
        if request.affinity is not None:
            backend = placement.backend_of_key(self.service, request, request.affinity.backend)
        if reservation and reservation.is_ready and reservation.backend and not request.tries:
            backend = reservation.backend
        elif len(backends.all) > 1 and not request.tries:
            outliers = backends.outliers
            if outliers.cases and backend is None:
                backend, probe = backends.choose_for_probe(now)
        long_lived = request.waits or request.head.upgrade != b""
        self.backend = backend = backend or backends.choose(request.tried, self.handle.last_resort, long_lived)
        if backend is None:
            self.fail(Fault.NO_BACKEND, now)
            return
        if request.affinity is not None:
            request.affinity.backend = backend
        self.service.balancer.assign(self.handle, backend, outliers, probe)
        if long_lived:
            backend.long_lived += 1
        needs_http1 = request.head.upgrade or (reservation is not None and not request.is_grpc)
        pool = backend.http1_pool if needs_http1 else backend.pool
        self._connect(pool, _ANY_AGE if request.idempotent else now - UNREPEATABLE_IDLE_S, now)

    def _connect(self, pool: Pool, idle_after: float, now: float) -> None:
        """Use the reserved connection, or one that became idle after `idle_after`, or else wait for the pool."""
        request = self.request
        stream = None
        if (reservation := request.reservation) is not None:
            reservation.site_name = self.handle.site
            reservation.backend = self.backend
            stream = reservation.take(pool)
        if stream is None and not request.needs_new_connection:
            stream = pool.take(idle_after)
        if stream is None:
            self._awaited_pool = pool
            pool.wait(self, request.needs_new_connection, self.service.timeouts.connect_s)
        else:
            self.connected(stream, now)

    def connected(self, stream: Upstream, now: float) -> None:
        """Send the request's head, and as much of its body as has arrived."""
        request = self.request
        self.stream = stream
        self.reached_backend = True
        self.active_at = self._sent_at = now
        headers = request.added_headers
        if request.reservation is not None:
            request.reservation.adopt(stream)
        if self.peer is not None:
            headers += request.headers_for_peer(self.peer)
            self.peer.bytes_sent += request.body_bytes
        if request.is_grpc and request.deadline < math.inf:
            headers += grpc.timeout_header(request.deadline - now)
        body = bytes(request.replay_buffer) if request.replay_buffer else b""
        stream.send_request(self, request.head, headers, body, request.end, now)
        if request.end is None:
            self._note_client_wait(now)
        if request.body_bytes and self._owner is not None:
            self._owner.attempt_ready()

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None:
        if self.stream is not None:
            self.active_at = now
            if self.peer is not None:
                self.peer.bytes_sent += len(data)
            self.stream.send_body(data, end, now)
            self._note_client_wait(now)

    def throttle(self, paused: bool, now: float) -> None:
        """Pause or resume reading the response."""
        if paused != self._paused and self.stream is not None:
            self._paused = paused
            self.active_at = now
            self._note_client_wait(now)
            self.stream.throttle(paused)

    def _note_client_wait(self, now: float) -> None:
        """Tell the balancer whether the next move is the client's, since such time is no work."""
        if self.stream is None:
            return
        if self._paused or (self.request.end is None and not self.stream.blocked):
            self.service.balancer.await_client(self.handle, now * 1000)
        else:
            self.service.balancer.client_resumed(self.handle, now * 1000)

    # From the next hop.

    def upstream_ready(self, now: float) -> None:
        self.active_at = now
        self._note_client_wait(now)
        if self._owner is not None:
            self._owner.attempt_ready()

    def interim(self, response: ResponseHead, now: float) -> None:
        self.active_at = now
        if self._owner is not None:
            self._owner.interim(response)

    def response_head(self, response: ResponseHead, data: bytes, end: bytes | None, now: float) -> None:
        """Work out whether the response shows a fault, and offer it to the transaction, which may prefer a retry."""
        self.active_at = now
        self.response_bytes = len(data)
        self.status = status = response.status
        fault = Fault.UNAVAILABLE if status in _RETRIED_STATUSES else None
        if (backend := self.backend) is not None and status < 500:
            backend.served_at = now
        if self.peer is not None:
            self.peer.bytes_received += len(data)
            fault = self._read_peer_report(self.peer, response, now) or fault
        if self.request.is_grpc and status == 200 and grpc.is_call(response.lines):
            self.status_in_trailers = end is None and response.length == STREAMED
            if not self.status_in_trailers:
                self._note_status(grpc.http_status(response.lines + (end or b"")) or status, now)
        elif status >= 300 or (backend is not None and backend.consecutive_failures):
            # An ejected target gets requests only as a test. If it fails one, the client deserves a retry.
            if is_failure(status) and self.reached_backend and self._target_is_ejected():
                fault = fault or Fault.UNAVAILABLE
            self._note_status(status, now)
        if end is not None:
            self.stream = None
        elif self.reached_backend:
            # An EventSource or a watch is a GET or a gRPC stream. A POST that streams is work, such as a completion.
            may_subscribe = self.request.is_grpc or self.request.head.method == b"GET"
            self.service.balancer.response_head(self.handle, now * 1000, status, may_subscribe)
            if data:
                self.service.balancer.response_body(self.handle, now * 1000, len(data))
        owner = self._owner
        if owner is not None and not owner.accepts(self, response, fault, now):
            owner = self._owner = None
            if self.request.end is None or status == 101:
                self.close(now)  # this response may never end, so it cannot just be read and discarded
        if end is not None:
            self.close(now, _COMPLETE if self.reached_backend else Ending.VOID)
        if owner is not None:
            owner.response_head(self, response, data, end, now)

    def response_body(self, data: bytes, end: bytes | None, now: float) -> None:
        self.active_at = now
        self.response_bytes += len(data)
        if self.peer is not None:
            self.peer.bytes_received += len(data)
        self.service.balancer.response_body(self.handle, now * 1000, len(data))
        owner = self._owner
        if end is not None:
            self.stream = None
            if self.status_in_trailers:
                self._note_status(grpc.http_status(end) or self.status, now)
            self.close(now, _COMPLETE if self.reached_backend else Ending.VOID)
        if owner is not None:
            owner.response_body(self, data, end, now)
        elif self.response_bytes > MAX_DISCARDED_BYTES:
            self.close(now)

    def _note_status(self, status: int, now: float) -> None:
        """Keep the final status, and report it to the backend's health."""
        self.status = status
        if self.backend is not None and (self.backend.consecutive_failures or status >= 500):
            self.service.backends.record_status(self.backend, status, now)

    def _target_is_ejected(self) -> bool:
        service = self.service
        return (
            self.handle.site in service.balancer.outliers.ejected or self.backend in service.backends.outliers.ejected
        )

    def _read_peer_report(self, peer: RelayPeer, response: ResponseHead, now: float) -> Fault | None:
        """Read the `Nearload-*` headers of a peer's response, and return the fault that they report, if any."""
        peer.pending.discard(self)
        away_ms, upload_ms = None, 0.0
        if timing := rewrite.read_timing(response):
            self.peer_timing = _, spent_ms, upload_ms = timing
            away_ms = (now - self._sent_at) * 1000 - spent_ms
        self.service.balancer.peer_report(self.handle, now * 1000, rewrite.read_in_flight(response), away_ms, upload_ms)
        fault = rewrite.read_refusal(response)
        if fault is None:
            return rewrite.read_failure(response)
        self.reached_backend = False
        # Version 0.1 refuses a request with a reservation as misdirected, but still takes other requests.
        if fault is Fault.UNTRUSTED or (fault is Fault.MISDIRECTED and self.request.reservation is None):
            self.service.peers.avoid(peer, f"it refuses: {fault.details}", now)
        return fault if fault in OVERLOAD or fault is Fault.RECONNECT else Fault.PEER_REFUSED

    def upstream_failed(self, fault: Fault, now: float) -> None:
        self.stream = None
        if fault is Fault.REFUSED_STREAM:
            self.reached_backend = False
        self.fail(Fault.DEADLINE if now >= self.request.deadline else fault, now)

    # Ending.

    def peer_froze(self, now: float) -> None:
        """Fail if the request can be retried. Otherwise keep waiting, since the peer may yet wake up and respond."""
        if not self.reached_backend or (self.request.idempotent and self.request.replay_buffer is not None):
            self.fail(Fault.FROZEN, now)

    def become_straggler(self, now: float) -> None:
        """Another replica has won. Run on and discard the response, since the plan counts every replica as load."""
        self._owner = None
        if self.request.end is None or len(self.service.stragglers) >= MAX_STRAGGLERS:
            self.close(now)
        else:
            self.service.stragglers.add(self)

    def sweep(self, now: float) -> None:
        """Apply the timeouts, and let the balancer review whether the attempt is still work."""
        stream, request, timeouts = self.stream, self.request, self.service.timeouts
        if now >= request.deadline:
            self.fail(Fault.DEADLINE, now)
            return
        if stream is None:
            return  # the limiter's queue and the dial have timeouts of their own
        quiet_s = now - self.active_at
        uploading = request.end is None and not stream.blocked
        waits_for_client = uploading or self._paused
        self.service.balancer.review(self.handle, now * 1000)
        # A gRPC stream may rightly be quiet for long, and a call with a deadline says itself how long it may take.
        long_call = request.is_grpc and not self._paused and (uploading or self.status or request.deadline < math.inf)
        if self.status == 101 and request.end is not None and not (stream.can_half_close or self._paused):
            if quiet_s > HALF_CLOSE_GRACE_S:
                self.fail(Fault.IDLE_STREAM, now)  # the next hop cannot be told that the client has finished
        elif self.status == 101 or long_call:
            if quiet_s > max(timeouts.tunnel_s, timeouts.idle_s if long_call else 0):
                self.fail(Fault.IDLE_STREAM, now)
        elif quiet_s > timeouts.idle_s + (0 if self.peer is None or uploading else PEER_SLACK_S):
            self.fail(Fault.CLIENT_TIMEOUT if waits_for_client else Fault.TIMEOUT, now)

    def cut_off(self, banned: frozenset[str], now: float) -> None:
        """Fail if the request came from one of the `banned` sites, or went to one."""
        if self.request.origin in banned:
            self.fail(Fault.BANNED, now)
        elif self.peer is not None and self.handle.site in banned:
            self.fail(Fault.INCOMPLETE if self.status else Fault.CLOSED, now)

    def fail(self, fault: Fault, now: float) -> None:
        """Hold the fault against the backend or the peer if it is theirs, close, and tell the transaction."""
        if self._closed:
            return
        service, owner = self.service, self._owner
        targets_fault = fault.status >= 500 and fault not in (Fault.STALE, Fault.NO_FILES)
        # A peer whose connection breaks is avoided until it responds to a probe, which says nothing of its backends.
        is_evidence = self.peer is None or self.status or fault in (Fault.TIMEOUT, Fault.DEADLINE)
        if targets_fault and not self.status and fault is not Fault.DEADLINE:
            if self.backend is not None:
                service.backends.record_fault(self.backend, fault, now)
            elif self.peer is not None and (fault in NOT_CONNECTED or fault is Fault.CLOSED):
                cause = self.peer.pool.dialer.last_error if fault in NOT_CONNECTED else fault.details
                service.peers.avoid(self.peer, cause, now)
        self.close(now, Ending.FAILED if targets_fault and self.reached_backend and is_evidence else Ending.VOID)
        if owner is not None:
            owner.attempt_failed(self, fault, now)

    def close(self, now: float, ending: Ending = Ending.VOID) -> None:
        """Release all that the attempt holds or waits for, without telling the transaction."""
        if self._closed:
            return
        self._closed = True
        self._owner = None
        service = self.service
        service.attempts.discard(self)
        if self.stream is not None:
            stream, self.stream = self.stream, None
            stream.cancel(now)
        elif self._awaited_pool is not None:
            self._awaited_pool.stop_waiting(self)
        if service.stragglers:
            service.stragglers.discard(self)
        if self.backend is not None and (self.request.waits or self.request.head.upgrade):
            self.backend.long_lived -= 1
        if self.peer is not None and not self.status:
            self.peer.pending.discard(self)
        service.balancer.end(self.handle, now * 1000, ending, self.status)
