"""One request, from its head to the end of its answer.

An exchange listens to the client's stream, makes attempts until one gives the answer, and passes that on. Its states
are in the table below, and nothing outside this class changes them. Whatever happens, it ends exactly once, in `_end`,
which is the only place that records a request.
"""

from typing import Final

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.heads import ResponseHead, make_response
from node.dataplane.builtin.http.logins import AUTHORIZATION
from node.dataplane.builtin.http.streams import Downstream
from node.dataplane.builtin.proxy import admission, login, placement, record, relaying, rewrite
from node.dataplane.builtin.proxy.attempt import Attempt
from node.dataplane.builtin.proxy.request import Request
from node.dataplane.builtin.proxy.retry import Tries
from node.dataplane.builtin.proxy.service import ServiceProxy

# Plain strings, because an Enum would cost each request as much as parsing a field does.
NEW: Final = "new"  # its head has come, and it is not yet admitted
TRYING: Final = "trying"  # attempts are running, and the client has had no final head
RESPONDING: Final = "answering"  # one attempt has won, and its answer flows to the client
TUNNEL: Final = "tunnel"  # the answer was a 101, and bytes flow both ways
ENDED: Final = "ended"

# For each state, the events that may happen in it, and the state that each leads to. Any other event is a bug.
TRANSITIONS: Final = {
    NEW: {"try": TRYING, "end": ENDED},
    TRYING: {"try": TRYING, "answer": RESPONDING, "upgrade": TUNNEL, "end": ENDED},
    RESPONDING: {"end": ENDED},
    TUNNEL: {"end": ENDED},
    ENDED: {},
}

CONTINUE_AFTER_S = 0.25  # of silence from the backend, before the client is told to send its body anyway
_CONTINUE = make_response(100)


class Transaction:
    __slots__ = (
        *("_attempts", "_continued", "_from_peer", "_request", "_service", "_started_at", "_state", "_stream"),
        "_tries",
    )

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
        """Those that may still give the answer. From ANSWERING on, the one that did."""
        self._tries: Tries | None = None
        """Made at the first failure."""
        self._continued = False
        """The client has had a 100, or needs none."""
        service.stats.open_requests += 1
        service.site.runtime.busy = service.stats.open_requests > 1

    # From the client.

    def start(self, now: float) -> None:
        service, request = self._service, self._request
        try:
            if self._from_peer:
                admission.admit_relay(service, request, self._stream.client, now)
            else:
                admission.admit_user(service, request, self._stream.client, now)
        except FaultError as error:
            self.fail(error.fault, now)
            return
        if request.end is None and request.expects_continue:
            service.expecting.add(self)
        client = self._stream.client
        in_login = client.logins or AUTHORIZATION in request.head.held
        if in_login and (name := login.follow(service, request, client, self._from_peer)):
            placement.count_unplanned(service, request, name)
            self._add_attempt(name, True, now).start(now)
        elif request.local:
            self._add_attempt(service.name, not self._from_peer, now).start(now)
        elif request.place is not None and (name := placement.site_of_key(service, request, request.place, now)):
            attempt = self._add_attempt(name, False, now)
            attempt.site_is_judged = not request.waits
            attempt.start(now)
        elif request.waits:
            name = service.router.pick_nearest(service.shunned)
            self._add_attempt(name or service.name, name is None, now).start(now)
        elif service.replicas > 1 and placement.can_be_copied(service, request):
            names = placement.sites_for_copies(service, request, now)
            # All are listed before any starts, so that one which fails at once is not taken for the last.
            for attempt in [self._add_attempt(name, not names, now) for name in names or [service.name]]:
                attempt.start(now)
        else:
            name, probe = placement.first_site(service, request, now)
            attempt = self._add_attempt(name or service.name, name is None, now)
            attempt.site_is_judged, attempt.site_probe = True, probe
            attempt.start(now)

    def _add_attempt(self, site_name: str, last_resort: bool, now: float) -> Attempt:
        self._state = TRANSITIONS[self._state]["try"]
        if self._request.place is not None and not self._request.local:
            self._request.place.site = site_name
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
        """Called while it is among the service's `expecting`."""
        if self._continued or self._state != TRYING:
            self._service.expecting.discard(self)
        elif any(attempt.stream and now - attempt.active_at > CONTINUE_AFTER_S for attempt in self._attempts):
            self.interim(_CONTINUE)

    # From the attempts.

    def attempt_ready(self) -> None:
        """A body too large to keep is let go once it is on its way, and is read only as fast as it leaves."""
        request = self._request
        if request.body_bytes > self._service.limits.replay_bytes:
            streams = [attempt.stream for attempt in self._attempts]
            if any(streams):
                request.kept = None
            self._stream.throttle(not streams or any(stream is None or stream.blocked for stream in streams))

    def interim(self, response: ResponseHead) -> None:
        if not self._stream.blocked and not (response.status == 100 and self._continued):
            self._continued = self._continued or response.status == 100
            self._stream.send_interim(response)

    def accepts(self, attempt: Attempt, response: ResponseHead, fault: Fault | None, now: float) -> bool:
        if fault is not None or response.status >= 500:
            if self._goes_on_without(attempt, fault, attempt.reached_backend, now):
                return False
            # A peer writes its errors as plain HTTP. A gRPC client should get a status.
            not_grpc = self._request.is_grpc and attempt.peer is not None and response.status >= 500
            if fault is not None and (not_grpc or not attempt.reached_backend):
                self.fail(fault if fault.status >= 500 else Fault.PEER_REFUSED, now)
                return False
        if len(self._attempts) != 1:
            others, self._attempts = self._attempts, [attempt]
            for other in others:
                if other is not attempt:
                    other.lose(now)
        return True

    def attempt_failed(self, attempt: Attempt, fault: Fault, now: float) -> None:
        if self._state != TRYING or fault.status < 500 or not self._goes_on_without(attempt, fault, False, now):
            self.fail(fault, now)

    def _goes_on_without(self, attempt: Attempt, fault: Fault | None, has_response: bool, now: float) -> bool:
        """Drop an attempt. True if another copy is still running, or a retry has started."""
        service, request = self._service, self._request
        self._attempts.remove(attempt)
        tries = self._tries = self._tries or Tries(at_entry=not self._from_peer)
        tries.note_failure(request, attempt, fault)
        if self._attempts:
            return True
        if fault is None or not tries.allow_another(request, attempt, fault, has_response):
            return False
        name = placement.next_site(service, request, now)
        # An error that a backend wrote is worth more to the client than a try at a backend that is out.
        if name is None and (has_response or self._from_peer or not placement.has_last_resort(service, request)):
            return False
        service.stats.retries += 1
        tries.resends += attempt.reached_backend
        self._add_attempt(name or service.name, name is None, now).start(now)
        return True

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
            self._state = TRANSITIONS[self._state]["answer"]
            self._request.kept = None
        else:
            self._end(attempt.status, None, now, attempt)
        self._stream.send_response(response, headers, data, end, now)
        if end is None and self._stream.blocked:
            attempt.throttle(True, now)

    def _own_headers(self, attempt: Attempt, response: ResponseHead, now: float) -> bytes:
        service, site = self._service, self._service.site
        if self._from_peer:
            timing = relaying.write_timing(attempt.admitted_at - self._started_at, now - self._started_at)
            return relaying.write_in_flight(service.in_flight - (attempt.local_request is not None)) + timing
        if not site.server_timing:
            return b""
        if attempt.peer is not None:
            return relaying.timing(response, attempt.peer, now - attempt.picked_at)
        if attempt.admitted_at == attempt.picked_at:
            return site.local_timing
        return rewrite.server_timing(site.encoded_name, 0, (attempt.admitted_at - attempt.picked_at) * 1000)

    def _open_tunnel(self, attempt: Attempt, now: float) -> None:
        """It is recorded as it opens, and its time is neither service nor latency."""
        self._state = TRANSITIONS[self._state]["upgrade"]
        self._request.kept = self._request.end = None
        self._service.stats.tunnels += 1
        attempt.judge(False, now)
        attempt.stop_being_load(now)
        self._record(attempt.status, None, attempt, now)

    def response_body(self, attempt: Attempt, data: bytes, end: bytes | None, now: float) -> None:
        if end is not None:
            self._end(attempt.status, None, now, attempt)
        self._stream.send_body(data, end, now)
        if end is None and self._stream.blocked:
            attempt.throttle(True, now)

    def fail(self, fault: Fault, now: float) -> None:
        """End with an error of our own or, once the answer has begun, with a broken transfer."""
        state, stream, service, site = self._state, self._stream, self._service, self._service.site
        if state == TUNNEL and fault is Fault.IDLE_STREAM:
            self._end(0, None, now)
            stream.send_body(b"", b"", now)
            return
        service.stats.errors[fault.error] += 1
        is_grpc = self._request.is_grpc
        takes_trailers = state == RESPONDING and self._attempts[0].status_follows
        reached_backend = any(each.reached_backend for each in (*self._attempts, self._tries) if each)
        self._end(fault.status if is_grpc or state in (NEW, TRYING) else 0, fault, now)
        if takes_trailers and fault.status >= 500:
            stream.send_body(b"", grpc.status_headers(fault, site.encoded_name), now)
        elif state in (RESPONDING, TUNNEL) or fault is Fault.BANNED:
            stream.reset(fault)
        else:
            headers = b""
            if self._from_peer:
                headers = relaying.write_in_flight(service.in_flight) + relaying.write_fault(fault, reached_backend)
            if fault is Fault.RECONNECT:
                stream.retire()
            response, body = rewrite.error_response(fault, site.encoded_name, is_grpc and not self._from_peer)
            stream.send_response(response, headers, body, b"", now)

    def _end(self, status: int, fault: Fault | None, now: float, winner: Attempt | None = None) -> None:
        """`status` is 0 for that of the answer that has begun, if any has."""
        state, self._state = self._state, TRANSITIONS[self._state]["end"]
        # Without these links back, the exchange and its attempts are freed without the cycle collector.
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
        service, took_s = self._service, now - self._started_at
        service.stats.count(self._from_peer, status, took_s)
        if (
            status >= 400
            and winner is not None
            and not (self._request.local or self._request.waits or self._request.is_held)
        ):
            service.stats.rejected += self._request.cost
        if service.site.access_log is not None:
            entry = record.log_entry(self._stream.client, self._request, winner, status, fault, took_s)
            service.site.access_log.add({**entry, "service": None if self._request.has_no_service else service.label})
