"""One request and its response, from the request's head to the end of the response.

A transaction listens to the client's stream, makes attempts (`attempt.py`) until one gives the response, and passes
that on. Usually one attempt runs at a time; with `replicas`, several race. The client is a user, or a peer (another
site) that has relayed the request here.

The states are in the table below, and only this class changes them. Whatever happens, a transaction ends exactly once,
in `_end`. Bodies, `end` and back-pressure work as `http/streams.py` describes.
"""

from typing import Final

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

MAX_TRIES = 12  # attempts of one request, including those that reached no backend
CONTINUE_AFTER_S = 0.25  # of silence from the backend, before a client that expects a 100 gets one anyway
_TRANSIENT = frozenset({Fault.STALE, Fault.CLOSED, Fault.RESET, Fault.FROZEN, Fault.UNAVAILABLE})
_CONTINUE = make_response(100)


class Transaction:
    """The `RequestReceiver` of a client's stream, and the `AttemptOwner` of its attempts."""

    __slots__ = ("_attempts", "_continued", "_from_peer", "_request", "_service", "_started_at", "_state", "_stream")

    def __init__(
        self, service: ServiceProxy, stream: Downstream, request: Request, from_peer: bool, now: float
    ) -> None:
        self._service = service
        self._stream = stream
        self._request = request
        self._from_peer = from_peer
        self._started_at = now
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
        uses_auth = client.auth_connections or AUTHORIZATION in request.head.held
        if uses_auth and (name := placement.site_of_reservation(service, request, client, self._from_peer)):
            self._add_attempt(name, now, last_resort=True).start(now)
        elif request.local_only:
            # A relayed request needs no last resort, because its origin can try another site.
            self._add_attempt(service.site_name, now, last_resort=not self._from_peer).start(now)
        elif request.affinity is not None and (name := placement.site_of_key(service, request, request.affinity, now)):
            attempt = self._add_attempt(name, now)
            attempt.report_to_site_outliers = not request.waits
            attempt.start(now)
        elif request.waits:
            self._add_attempt(service.router.pick_nearest(service.excluded), now).start(now)
        elif service.replicas > 1 and placement.can_be_replicated(service, request):
            names = placement.sites_for_replicas(service, request, now)
            # All are added before any starts, so that one which fails at once is not taken for the last.
            for attempt in [self._add_attempt(name, now) for name in names] or [self._add_attempt(None, now)]:
                attempt.start(now)
        else:
            name, probe = placement.first_site(service, request, now)
            attempt = self._add_attempt(name, now)
            attempt.report_to_site_outliers = True
            attempt.site_probe = probe
            attempt.start(now)

    def _add_attempt(self, site_name: str | None, now: float, last_resort: bool = False) -> Attempt:
        """Make an attempt, to be started by the caller. With no usable site, it runs here as a last resort."""
        self._state = TRANSITIONS[self._state]["try"]
        if site_name is None:
            site_name = self._service.site_name
            last_resort = True
        if self._request.affinity is not None and not self._request.local_only:
            self._request.affinity.site = site_name
        attempt = Attempt(self, self._request, self._service, site_name, last_resort, now)
        self._attempts.append(attempt)
        return attempt

    def request_body(self, data: bytes, end: bytes | None, now: float) -> None:
        self._continued = True
        self._request.add_body(data, end)
        for attempt in self._attempts:
            attempt.send_body(data, end, now)
        self.attempt_ready()

    def client_ready(self, now: float) -> None:
        for attempt in self._attempts:
            attempt.throttle(False, now)

    def client_left(self, now: float) -> None:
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
        if fault is not None or response.status >= 500:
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
        request.note_failure(attempt.backend or attempt.site_name, fault, attempt.reached_backend, attempt.last_resort)
        if self._attempts:
            return True
        if fault is None or not self._may_retry(attempt, fault, has_response):
            return False
        name = placement.site_for_retry(service, request, now)
        # An error that a backend wrote is worth more to the client than a try at a backend that is out.
        if name is None and (has_response or self._from_peer or not placement.has_last_resort(service, request)):
            return False
        service.stats.retries += 1
        if attempt.reached_backend:
            request.note_resend()
        self._add_attempt(name, now).start(now)
        return True

    def _may_retry(self, attempt: Attempt, fault: Fault, has_response: bool) -> bool:
        """The retry policy. A retry that adds load is paid from the budget, and only the request's origin makes one."""
        service, request = self._service, self._request
        if request.replay_buffer is None or request.failed_tries >= MAX_TRIES or fault is Fault.DEADLINE:
            return False
        if not attempt.reached_backend:
            # Skipping a target that is down adds no load anywhere. Trying one full site after another does.
            return fault not in OVERLOAD or (not self._from_peer and service.budget.spend())
        if self._from_peer or not request.idempotent:
            return False
        if fault not in _TRANSIENT or request.resends >= service.limits.retries:
            return False
        # A peer that dies fails all its requests at once. Retrying those only moves their load, so it is free.
        return (attempt.peer is not None and not has_response) or service.budget.spend()

    # Towards the client.

    def response_head(
        self, attempt: Attempt, response: ResponseHead, data: bytes, end: bytes | None, now: float
    ) -> None:
        headers = self._own_headers(attempt, response, now)
        if (affinity := self._service.affinity) is not None:
            affinity.learn(response, None if self._from_peer else attempt.site_name, attempt.backend, now)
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

    def _own_headers(self, attempt: Attempt, response: ResponseHead, now: float) -> bytes:
        """The headers added to a response: load and timing reports for a peer, or `Server-Timing` for a user."""
        service, site = self._service, self._service.site
        if self._from_peer:
            timing = rewrite.timing_header(attempt.admitted_at - self._started_at, now - self._started_at)
            return rewrite.in_flight_header(service.in_flight - (attempt.local_request is not None)) + timing
        if not site.server_timing:
            return b""
        if attempt.peer is not None:
            return rewrite.relayed_server_timing(response, attempt.peer, now - attempt.picked_at)
        if attempt.admitted_at == attempt.picked_at:
            return site.local_timing
        return rewrite.server_timing(site.encoded_name, 0, (attempt.admitted_at - attempt.picked_at) * 1000)

    def _open_tunnel(self, attempt: Attempt, now: float) -> None:
        """Record the request now, so that the tunnel's lifetime counts as neither service time nor latency."""
        self._state = TRANSITIONS[self._state]["upgrade"]
        self._request.become_tunnel()
        self._service.stats.tunnels += 1
        attempt.report_outcome(False, now)
        attempt.release_load(now)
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
                headers = rewrite.in_flight_header(service.in_flight) + rewrite.fault_header(fault, reached_backend)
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
        if status >= 400 and winner and not (request.local_only or request.waits or request.held_by_affinity):
            service.stats.rejected += request.cost  # it was counted as demand, but an error response is no load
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
            "site": winner.site_name if winner else None,
            "backend": winner.backend.url if winner and winner.backend else None,
            "duration_ms": round(took_s * 1000, 3),
            "bytes_in": request.body_bytes,
            "bytes_out": winner.response_bytes if winner else 0,
            "cost": request.cost,
            "failed_tries": request.failed_tries,
            "error": fault.error if fault else None,
            "service": request.service_name,
        }
        service.site.access_log.add(entry)
