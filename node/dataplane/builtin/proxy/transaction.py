"""One request and its response, from the request's head to the end of the response.

A transaction listens to the client's stream, makes attempts (`attempt.py`) until one gives the response, and passes
that on. Usually one attempt runs at a time; with `replicas`, several race. The client is a user, or a peer (another
site) that has relayed the request here.

The states are in the table below, and only this class changes them. Whatever happens, a transaction ends exactly once,
in `_end`. Bodies, `end` and back-pressure work as `http/streams.py` describes.
"""

from typing import Final

from coordinator.balancer.handle import Ending, RequestHandle
from coordinator.balancer.retries import TryFailure, is_unavailable
from node.dataplane.builtin.faults import OVERLOAD, Fault, FaultError
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.connection_auth import AUTHORIZATION
from node.dataplane.builtin.http.heads import ResponseHead, make_response
from node.dataplane.builtin.http.streams import Downstream
from node.dataplane.builtin.proxy import placement, rewrite
from node.dataplane.builtin.proxy.attempt import Attempt
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.service import ServiceProxy

# Plain strings, because an Enum would cost each request as much as parsing a header does.
NEW: Final = "new"  # the request's head has arrived, and the request is not yet admitted
TRYING: Final = "trying"  # attempts are running, and no final response has been sent to the client
RESPONDING: Final = "responding"  # one attempt has won, and its response flows to the client
TUNNEL: Final = "tunnel"  # the response was a 101, and bytes flow both ways
ENDED: Final = "ended"

# For each state, the events that may happen in it, and the state that each leads to. Any other event is a bug.
TRANSITIONS: Final = {
    NEW: {"try": TRYING, "end": ENDED},
    TRYING: {"try": TRYING, "respond": RESPONDING, "upgrade": TUNNEL, "end": ENDED},
    RESPONDING: {"end": ENDED},
    TUNNEL: {"end": ENDED},
    ENDED: {},
}

CONTINUE_AFTER_S = 0.25  # of silence from the backend, before a client that expects a 100 gets one anyway
_BROKEN_CONNECTION = frozenset({Fault.STALE, Fault.CLOSED, Fault.RESET, Fault.FROZEN})
_CONTINUE = make_response(100)


def _kind_of_failure(attempt: Attempt, fault: Fault | None, has_response: bool) -> TryFailure | None:
    """The failure in the terms of the retry policy. None if another try could not help."""
    if fault is None or fault is Fault.DEADLINE:
        return None
    if not attempt.reached_backend:
        return TryFailure.FULL if fault in OVERLOAD else TryFailure.DOWN
    if fault in _BROKEN_CONNECTION:
        return TryFailure.DROPPED if attempt.peer is None or has_response else TryFailure.PEER_LOST
    return TryFailure.UNAVAILABLE if fault is Fault.UNAVAILABLE else None


class Transaction:
    """The `RequestReceiver` of a client's stream, and the `AttemptOwner` of its attempts."""

    __slots__ = (
        "_attempts",
        "_continued",
        "_from_peer",
        "_request",
        "_service",
        "_started_at",
        "_state",
        "_stream",
        "_uploaded_at",
    )

    def __init__(
        self, service: ServiceProxy, stream: Downstream, request: Request, from_peer: bool, now: float
    ) -> None:
        self._service = service
        self._stream = stream
        self._request = request
        self._from_peer = from_peer
        self._started_at = now
        self._uploaded_at = now
        """When the latest piece of the request's body arrived."""
        self._state: str = NEW
        self._attempts: list[Attempt] = []
        """The attempts that may still give the response. Once it has begun, only the one that gave it."""
        self._continued = False
        """The client has had a `100 Continue`, or has begun its body without one."""
        service.stats.open_requests += 1
        service.site.runtime.busy = service.stats.open_requests > 1

    # From the client.

    def start(self, now: float) -> None:
        """Admit the request and start its first attempt, by the rules that are listed in `placement.py`."""
        service, request, client = self._service, self._request, self._stream.client
        try:
            if self._from_peer:
                request.admit_from_peer(service, client, now)
            else:
                request.admit_from_user(service, client, now)
        except FaultError as error:
            self.fail(error.fault, now)
            return
        if request.end is None and request.expects_continue:
            service.awaiting_continue.add(self)
        balancer, cost, is_load = service.balancer, request.cost, not request.waits
        uses_auth = client.auth_connections or AUTHORIZATION in request.head.held
        handle: RequestHandle | None
        if uses_auth and (name := placement.site_of_reservation(service, request, client, self._from_peer)):
            handle = balancer.force(name, cost, is_load, is_demand=is_load and not request.local_only, last_resort=True)
        elif request.local_only:
            # A relayed request needs no last resort, because its origin can try another site.
            handle = balancer.force(service.site_name, cost, is_load, False, not self._from_peer)
        elif request.affinity and (handle := placement.handle_for_key(service, request, request.affinity, now)):
            pass
        elif request.waits:
            handle = balancer.force(balancer.router.pick_nearest(balancer.excluded), cost, is_load)
        elif service.replicas > 1 and placement.can_be_replicated(service, request):
            handles = balancer.pick_replicas(now * 1000, service.replicas, cost)
            # All are added before any starts, so that one which fails at once is not taken for the last.
            for attempt in [self._add_attempt(each, now) for each in handles]:
                attempt.start(now)
            return
        else:
            handle = balancer.pick(now * 1000, cost)
        self._add_attempt(handle, now).start(now)

    def _add_attempt(self, handle: RequestHandle, now: float) -> Attempt:
        """Make an attempt, to be started by the caller."""
        self._state = TRANSITIONS[self._state]["try"]
        if self._request.affinity is not None and not self._request.local_only:
            self._request.affinity.site = handle.site
        attempt = Attempt(self, self._request, self._service, handle, now)
        self._attempts.append(attempt)
        return attempt

    def request_body(self, data: bytes, end: bytes | None, now: float) -> None:
        self._continued = True
        self._uploaded_at = now
        self._request.add_body(data, end)
        for attempt in self._attempts:
            attempt.send_body(data, end, now)
        self.attempt_ready()

    def client_ready(self, now: float) -> None:
        for attempt in self._attempts:
            attempt.throttle(False, now)

    def client_left(self, now: float) -> None:
        for attempt in self._attempts:
            attempt.close(now, Ending.ABANDONED)
        self._end(0, None, now)

    def sweep(self, now: float) -> None:
        """Send a `100 Continue` if the backend stays silent. Called while this is in `service.awaiting_continue`."""
        if self._continued or self._state != TRYING:
            self._service.awaiting_continue.discard(self)
        elif any(attempt.stream and now - attempt.active_at > CONTINUE_AFTER_S for attempt in self._attempts):
            self.interim(_CONTINUE)

    # From the attempts.

    def attempt_ready(self) -> None:
        """Called when an attempt can take more of the request's body, and after each piece of that body.

        A body above `limits.replay_bytes` is dropped once it is being sent, and is then read only as fast as it leaves.
        """
        request = self._request
        if request.body_bytes > self._service.limits.replay_bytes:
            streams = [attempt.stream for attempt in self._attempts]
            if any(streams):
                request.drop_replay_buffer()
            self._stream.throttle(not streams or any(stream is None or stream.blocked for stream in streams))

    def interim(self, response: ResponseHead) -> None:
        """Pass on a 1xx response, unless it is a second 100 or the client is not reading."""
        if not self._stream.blocked and not (response.status == 100 and self._continued):
            self._continued = self._continued or response.status == 100
            self._stream.send_interim(response)

    def accepts(self, attempt: Attempt, response: ResponseHead, fault: Fault | None, now: float) -> bool:
        """Decide whether this response goes to the client. `fault` is the failure that it shows, if any.

        False means that another attempt carries on, or that the client has been sent this site's own error.
        """
        if fault is not None or is_unavailable(response.status):
            if self._continues_without(attempt, fault, attempt.reached_backend, now):
                return False
            # A peer writes its errors as plain HTTP, but a gRPC client should get a gRPC status.
            needs_grpc_status = self._request.is_grpc and attempt.peer is not None and response.status >= 500
            if fault is not None and (needs_grpc_status or not attempt.reached_backend):
                self.fail(fault if fault.status >= 500 else Fault.PEER_REFUSED, now)
                return False
        if len(self._attempts) != 1:
            others, self._attempts = self._attempts, [attempt]
            for other in others:
                if other is not attempt:
                    other.become_straggler(now)
        return True

    def attempt_failed(self, attempt: Attempt, fault: Fault, now: float) -> None:
        """Carry on with another attempt, unless the response has begun or the fault is the client's."""
        if self._state != TRYING or fault.status < 500 or not self._continues_without(attempt, fault, False, now):
            self.fail(fault, now)

    def _continues_without(self, attempt: Attempt, fault: Fault | None, has_response: bool, now: float) -> bool:
        """Drop a failed attempt. Return True if another replica is still running, or if a retry has started."""
        service, request = self._service, self._request
        self._attempts.remove(attempt)
        handle = attempt.handle
        tries = request.note_failure(attempt.backend or handle.site, fault, attempt.reached_backend, handle.last_resort)
        if self._attempts:
            return True
        failure = _kind_of_failure(attempt, fault, has_response)
        if failure is None or request.replay_buffer is None:
            return False
        if not service.balancer.retries.allows(tries, failure, request.idempotent, at_origin=not self._from_peer):
            return False
        name = placement.site_for_retry(service, request, now)
        # An error that a backend wrote is worth more to the client than a try at a backend that is out.
        if name is None and (has_response or self._from_peer or not placement.has_last_resort(service, request)):
            return False
        service.stats.retries += 1
        self._add_attempt(service.balancer.force(name, request.cost, not request.waits), now).start(now)
        return True

    # Towards the client.

    def response_head(
        self, attempt: Attempt, response: ResponseHead, data: bytes, end: bytes | None, now: float
    ) -> None:
        headers = self._own_headers(attempt, now)
        if (affinity := self._service.affinity) is not None:
            affinity.learn(response, None if self._from_peer else attempt.handle.site, attempt.backend, now)
        if response.status == 101:
            self._open_tunnel(attempt, now)
        elif end is None:
            self._state = TRANSITIONS[self._state]["respond"]
            self._request.drop_replay_buffer()
        else:
            self._end(attempt.status, None, now, attempt)
        self._stream.send_response(response, headers, data, end, now)
        if end is None and self._stream.blocked:
            attempt.throttle(True, now)

    def _own_headers(self, attempt: Attempt, now: float) -> bytes:
        """The headers added to a response: load and timing reports for a peer, or `Server-Timing` for a user."""
        service, site = self._service, self._service.site
        if self._from_peer:
            waited_s, upload_s = attempt.admitted_at - self._started_at, self._uploaded_at - attempt.admitted_at
            timing = rewrite.timing_headers(waited_s, now - self._started_at, upload_s)
            return rewrite.in_flight_header(service.balancer.in_flight - (attempt.handle.local is not None)) + timing
        if not site.server_timing:
            return b""
        if attempt.peer is not None:
            return rewrite.relayed_server_timing(attempt.peer_timing, attempt.peer, now - attempt.picked_at)
        if attempt.admitted_at == attempt.picked_at:
            return site.local_timing
        return rewrite.server_timing(site.encoded_name, 0, (attempt.admitted_at - attempt.picked_at) * 1000)

    def _open_tunnel(self, attempt: Attempt, now: float) -> None:
        """Record the request now, so that the tunnel's lifetime counts as neither service time nor latency."""
        self._state = TRANSITIONS[self._state]["upgrade"]
        self._request.become_tunnel()
        self._service.stats.tunnels += 1
        self._service.balancer.release(attempt.handle, now * 1000)
        self._record(attempt.status, None, attempt, now)

    def response_body(self, attempt: Attempt, data: bytes, end: bytes | None, now: float) -> None:
        if end is not None:
            self._end(attempt.status, None, now, attempt)
        self._stream.send_body(data, end, now)
        if end is None and self._stream.blocked:
            attempt.throttle(True, now)

    def fail(self, fault: Fault, now: float) -> None:
        """End with this site's own error response or, if the response has begun, by breaking it off."""
        state, stream, service = self._state, self._stream, self._service
        site = service.site
        if state == TUNNEL and fault is Fault.IDLE_STREAM:
            # An idle tunnel is closed cleanly, and counts as no error.
            self._end(0, None, now)
            stream.send_body(b"", b"", now)
            return
        service.stats.errors[fault.error] += 1
        is_grpc = self._request.is_grpc
        takes_trailers = state == RESPONDING and self._attempts[0].status_in_trailers
        reached_backend = self._request.may_have_run or any(attempt.reached_backend for attempt in self._attempts)
        self._end(fault.status if is_grpc or state in (NEW, TRYING) else 0, fault, now)
        if takes_trailers and fault.status >= 500:
            stream.send_body(b"", grpc.status_headers(fault, site.encoded_name), now)
        elif state in (RESPONDING, TUNNEL) or fault is Fault.BANNED:
            stream.reset(fault)
        else:
            headers = b""
            if self._from_peer:
                headers = rewrite.in_flight_header(service.balancer.in_flight) + rewrite.fault_header(
                    fault, reached_backend
                )
            if fault is Fault.RECONNECT:
                stream.retire()
            response, body = rewrite.error_response(fault, site.encoded_name, is_grpc and not self._from_peer)
            stream.send_response(response, headers, body, b"", now)

    def _end(self, status: int, fault: Fault | None, now: float, winner: Attempt | None = None) -> None:
        """Close the attempts and record the request, unless it was recorded when its tunnel opened.

        `winner` is given if its response is complete. A `status` of 0 stands for that of the response so far, if any.
        """
        state, self._state = self._state, TRANSITIONS[self._state]["end"]
        # Breaking the reference cycle lets the transaction and its attempts be freed without the garbage collector.
        attempts, self._attempts = self._attempts, []
        if winner is None:
            winner = attempts[0] if state == RESPONDING else None
            for attempt in attempts:
                attempt.close(now)
        self._service.stats.open_requests -= 1
        if state == TUNNEL:
            self._service.stats.tunnels -= 1
        else:
            self._record(status or (winner.status if winner else 0), fault, winner, now)

    def _record(self, status: int, fault: Fault | None, winner: Attempt | None, now: float) -> None:
        """Add the request to the counters and the access log. `winner` is the attempt that gave the response."""
        service, request = self._service, self._request
        took_s = now - self._started_at
        service.stats.count(self._from_peer, status, took_s)
        if service.site.access_log is None:
            return
        head, client = request.head, self._stream.client
        entry: dict[str, object] = {
            "client": client.address.decode(),
            "from": request.origin,
            "method": head.method.decode(),
            "host": None if head.host is None or head.host is client.dialled else head.host.decode(errors="replace"),
            "path": head.target.partition(b"?")[0].decode(errors="replace"),  # a query may hold secrets
            "status": status or None,
            "site": winner.handle.site if winner else None,
            "backend": winner.backend.url if winner and winner.backend else None,
            "duration_ms": round(took_s * 1000, 3),
            "bytes_in": request.body_bytes,
            "bytes_out": winner.response_bytes if winner else 0,
            "cost": request.cost,
            "failed_tries": request.tries.failed if request.tries else 0,
            "error": fault.error if fault else None,
            "service": request.service_name,
        }
        service.site.access_log.add(entry)
