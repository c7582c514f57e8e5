"""One try of a request, at one of the site's backends or at one peer.

    start -> (queue) -> admitted -> connected -> answer head -> answer body -> close

`close` runs exactly once, and gives back the slot and the connection.
"""

import math
from time import perf_counter
from typing import TYPE_CHECKING

from coordinator.routing.blame import Trial, is_failure
from coordinator.routing.router import Trip
from node.dataplane.builtin import rewrite
from node.dataplane.builtin.bodies import Body, body_of
from node.dataplane.builtin.faults import NOT_CONNECTED, OVERLOAD, Fault, FaultError
from node.dataplane.builtin.heads import END_OF_HEAD, IDEMPOTENT, AnswerHead, check_unfinished_answer
from node.dataplane.builtin.pool import Connection, Pool
from node.dataplane.builtin.upstream.backends import Backend
from node.peer import relay_fields

if TYPE_CHECKING:
    from node.dataplane.builtin.request import Request

# A backend may close an idle connection just as a request sets out. One that cannot be repeated takes only a
# connection too young for any common server to give up.
UNREPEATABLE_IDLE_S = 1.0
STALL_S = 1.0  # a transfer that has stalled, or waits for its client, for this long gives up its slot
STREAM_S = 30.0  # and so does any answer that has flowed for this long
PEER_SLACK_S = 0.5  # on top of timeouts.idle_s, so that the peer is the one to notice its silent backend
PEER_HEAD_ROOM_BYTES = 1024
MAX_STRAGGLERS = 1024  # replicas that run on after their request has its answer
MAX_DISCARDED_BYTES = 1 << 20
_ANY_AGE = -math.inf
_PRESENT = relay_fields.PRESENT.lower()
_REFUSED = relay_fields.REFUSED.lower()
_FAILED = relay_fields.FAILED.lower()
_TIMING = relay_fields.TIMING.lower()
_FAULTS = {fault.name.lower().encode(): fault for fault in Fault}
_RETRIED_STATUSES = (502, 503)


class Attempt:
    __slots__ = (
        *("active_at", "admitted_at", "answer", "answer_bytes", "awaited_pool", "backend", "body", "closed"),
        *("connection", "has_slot", "last_resort", "paused", "peer", "picked_at", "reached_backend"),
        *("request", "reused", "site", "site_name", "straggles", "unread", "wanted"),
        *("backend_is_judged", "backend_trial", "site_is_judged", "site_trial", "trip", "visit"),
    )

    def __init__(self, request: "Request", site_name: str, now: float, last_resort: bool) -> None:
        self.request = request
        self.site = site = request.site
        self.site_name = site_name
        self.peer = site.peers.by_name.get(site_name)
        self.last_resort = last_resort
        self.picked_at = self.admitted_at = self.active_at = now
        self.backend: Backend | None = None
        self.connection: Connection | None = None
        self.awaited_pool: Pool | None = None
        self.answer: AnswerHead | None = None
        self.body: Body | None = None
        self.unread = b""
        self.answer_bytes = 0
        self.wanted = True
        """The request still listens to it."""
        self.reached_backend = False
        """A backend may have seen the request."""
        self.has_slot = self.reused = self.paused = self.straggles = self.closed = False
        self.site_is_judged = self.backend_is_judged = False
        """Its outcome is still to be shown to that jury."""
        self.site_trial: Trial[str] | None = None
        self.backend_trial: Trial[Backend] | None = None
        self.trip: Trip | None = None

    def start(self) -> None:
        self.site.attempts.add(self)
        if self.peer is None:
            if self.request.waits:
                self._go_to_backend(self.picked_at)
            else:
                self.site.gate.enter(self, self.picked_at)
            return
        if not self.request.waits:
            gate = self.site.gate
            self.trip = self.site.router.depart(
                self.site_name, self.picked_at * 1000, gate.in_service + len(gate.waiting)
            )
        self.peer.waiting.add(self)
        self._connect(self.peer.pool, _ANY_AGE)
        if self.reused and not self.peer.pool.idle:
            self.peer.pool.warm(self.site.timeouts.connect_s)

    def admitted(self, now: float) -> None:
        self.has_slot = True
        self.admitted_at = now
        self.visit = self.site.service_log.begin(now * 1000)
        self._go_to_backend(now)

    def _go_to_backend(self, now: float) -> None:
        backends, backend = self.site.backends, None
        self.backend_is_judged = not self.request.tries and len(backends.all) > 1
        if self.backend_is_judged and backends.jury.cases:
            backend, self.backend_trial = backends.choose_for_trial(now)
        self.backend = backend = backend or backends.choose(self.request.tried, self.last_resort)
        if backend is None:
            self.fail(Fault.NO_BACKEND)
            return
        backend.outstanding += self.has_slot
        self._connect(backend.pool, _ANY_AGE if self.request.head.method in IDEMPOTENT else now - UNREPEATABLE_IDLE_S)

    def _connect(self, pool: Pool, idle_after: float) -> None:
        connection = None if self.request.fresh else pool.take(idle_after)
        if connection is None:
            self.awaited_pool = pool
            pool.wait_for_connection(self, self.site.timeouts.connect_s)
        else:
            self.connected(connection, True, self.admitted_at)

    def connected(self, connection: Connection, reused: bool, now: float) -> None:
        """Send the head, and the body so far."""
        request = self.request
        self.reused = reused
        self.connection = connection
        connection.attempt = self
        self.reached_backend = True
        self.active_at = now
        fields = b""
        if self.peer is not None:
            fields = self.peer.fields
            if request.cost != 1:
                fields += b"%b: %.6g\r\n" % (relay_fields.COST, request.cost)
            if request.fresh:
                fields += relay_fields.FRESH + b": 1\r\n"
        connection.write_soon(b"".join((request.onward, fields, b"\r\n", request.kept or b"")))
        if request.body_bytes:
            request.forget_large_body()
            request.client.throttle()

    def send(self, piece: bytes) -> None:
        if self.connection is not None:
            self.active_at = self.request.client.active_at
            self.connection.write(piece)

    def unblocked(self) -> None:
        self.active_at = perf_counter()
        self.request.client.throttle()

    def resume(self) -> None:
        """The client has caught up."""
        if self.paused and self.connection is not None and not self.connection.transport.is_closing():
            self.paused = False
            self.active_at = perf_counter()
            self.connection.transport.resume_reading()

    def received(self, data: bytes) -> None:
        self.active_at = now = perf_counter()
        request, answer, head = self.request, self.answer, b""
        try:
            if answer is None:
                answer = self._read_head(data)
                if answer is None:
                    return
                data, self.unread = self.unread, b""
                head = self._answered(answer, now)
                if self.closed:
                    return
                if answer.length == len(data) and answer.status != 101:
                    self.answer_bytes = len(data)
                    if self.wanted:
                        request.client.write_soon(head + data)
                    self._complete(answer.keep_alive, now)
                    return
                self.body = Body(False) if answer.status == 101 else body_of(answer.length, request.head.modern)
            assert self.body is not None
            piece = self.body.feed(data)
        except FaultError as error:
            if head:
                request.status = 0  # nothing has been written, so the client can still be told what went wrong
            self.fail(Fault.BAD_ANSWER if error.fault is Fault.BAD_CHUNK else error.fault)
            return
        self._pass_on(head, piece)
        if self.body.rest is not None:
            self._complete(answer.keep_alive and not self.body.rest, now)
        elif not self.wanted:
            if self.answer_bytes > MAX_DISCARDED_BYTES:
                self.close(now)
        else:
            if request.client.blocked and self.connection is not None and not self.connection.transport.is_closing():
                self.paused = True
                self.connection.transport.pause_reading()
            if head and answer.status == 101:
                self._judge(False, now)
                self._stop_being_load(now)
                request.open_tunnel(now)

    def _read_head(self, data: bytes) -> AnswerHead | None:
        """The final head, once it is whole. What follows it is left in `unread`."""
        data = self.unread + data
        max_bytes = self.site.limits.header_bytes + (0 if self.peer is None else PEER_HEAD_ROOM_BYTES)
        self.reused = False  # it was not stale, whatever happens next
        while (end := data.find(END_OF_HEAD, 0, max_bytes) + 4) >= 4:
            answer = AnswerHead(data[:end], self.request.head.method)
            self.unread = data = data[end:]
            if answer.status >= 200:
                return answer
            if answer.status == 101:
                if not self.request.head.websocket or answer.held.get(b"upgrade", b"").lower() != b"websocket":
                    raise FaultError(Fault.BAD_ANSWER)
                return answer
            if self.wanted:
                self.request.inform(answer)
        self.unread = data
        check_unfinished_answer(data, max_bytes)
        return None

    def _answered(self, answer: AnswerHead, now: float) -> bytes:
        """The head for the client, or nothing if it is not to have this answer."""
        self.answer = answer
        request = self.request
        fault = Fault.UNAVAILABLE if answer.status in _RETRIED_STATUSES else None
        if self.backend is None:
            fault = self._read_peer_report(answer, now) or fault
        elif self.backend.streak or answer.status >= 500:
            self.site.backends.answered(self.backend, answer.status, now)
        if is_failure(answer.status) and self.reached_backend:
            # A blamed target is only being tested, and the client should not pay for that.
            if self.site_name in self.site.jury.blamed or self.backend in self.site.backends.jury.blamed:
                fault = fault or Fault.UNAVAILABLE
            self._judge(True, now)
        if not self.wanted:
            return b""
        if request.offer(self, answer, fault):
            return request.answer_head(self, answer, now)
        self.wanted = False
        if request.body is not None or answer.status == 101:
            self.close(now)
        return b""

    def _read_peer_report(self, answer: AnswerHead, now: float) -> Fault | None:
        held, peer = answer.held, self.peer
        assert peer is not None
        present = held.get(_PRESENT, b"")
        peer.waiting.discard(self)
        if self.trip and present.isdigit() and len(present) < 10:
            self.site.router.hear(self.trip, now * 1000, int(present))
        if _REFUSED not in held:
            return _FAULTS.get(held[_FAILED]) if _FAILED in held else None
        self.reached_backend = False
        fault = _FAULTS.get(held[_REFUSED], Fault.PEER_REFUSED)
        if fault in (Fault.MISDIRECTED, Fault.UNTRUSTED):
            self.site.peers.avoid(peer, f"it answers: {fault.details}", now)
        return fault if fault in OVERLOAD or fault is Fault.RECONNECT else Fault.PEER_REFUSED

    def server_timing(self, answer: AnswerHead, now: float) -> bytes:
        site = self.site
        if self.peer is None:
            if self.admitted_at == self.picked_at:
                return site.local_timing
            return rewrite.server_timing(site.encoded_name, 0, (self.admitted_at - self.picked_at) * 1000)
        waited, _, spent = answer.held.get(_TIMING, b"").partition(b" ")
        if not (waited.isdigit() and spent.isdigit() and len(waited) + len(spent) < 30):
            return rewrite.server_timing(self.peer.encoded_name, self.peer.rtt_ms, 0)
        travel_ms = max(0.0, (now - self.picked_at) * 1000 - int(spent) / 1000)
        return rewrite.server_timing(self.peer.encoded_name, travel_ms, int(waited) / 1000)

    def _pass_on(self, head: bytes, piece: bytes) -> None:
        self.answer_bytes += len(piece)
        if self.wanted:
            self.request.client.write(head + piece)

    def _complete(self, reusable: bool, now: float) -> None:
        request, answer, connection = self.request, self.answer, self.connection
        assert answer is not None and connection is not None
        served = not is_failure(answer.status)
        if served and (self.site.jury.cases or self.site.backends.jury.cases):
            self._judge(False, now)
        # A backend that refused a request before its body may or may not take that body for the next request.
        if reusable and request.body is None and not (request.body_bytes and self._body_in_doubt(answer, connection)):
            if self.paused:
                self.resume()
            self.connection = None
            connection.pool.give_back(connection, now)
        self.close(now, served)
        if self.wanted:
            request.end(request.keep_alive)

    def _judge(self, failed: bool, now: float) -> None:
        if self.backend_is_judged and self.backend is not None:
            self.site.backends.jury.record(self.backend, failed, self.backend_trial, now * 1000)
        if self.site_is_judged:
            self.site.jury.record(self.site_name, failed, self.site_trial, now * 1000)
        self.backend_is_judged = self.site_is_judged = False

    def _body_in_doubt(self, answer: AnswerHead, connection: Connection) -> bool:
        return connection.transport.get_write_buffer_size() > 0 or (answer.status >= 300 and self.peer is None)

    def disconnected(self, clean: bool) -> None:
        if self.body is None:
            self.fail(Fault.STALE if self.reused else Fault.CLOSED)
        elif clean and (last := self.body.at_close()) is not None:
            self._pass_on(b"", last)
            self._complete(False, perf_counter())
        else:
            self.fail(Fault.INCOMPLETE)

    def peer_froze(self) -> None:
        """What cannot be repeated waits on: the peer may yet wake and answer."""
        request = self.request
        if not self.reached_backend or (request.head.method in IDEMPOTENT and request.kept is not None):
            self.fail(Fault.FROZEN)

    def lose(self) -> None:
        """Another replica has answered. This one runs on unheard, since the plan counts it as load."""
        self.wanted = False
        if self.request.body is not None or self.site.stragglers >= MAX_STRAGGLERS:
            self.close(perf_counter())
        else:
            self.straggles = True
            self.site.stragglers += 1

    def sweep(self, now: float) -> None:
        connection, request, timeouts = self.connection, self.request, self.site.timeouts
        if connection is None:
            return  # the queue and the dial keep their own time
        quiet_s, age_s = now - self.active_at, now - self.admitted_at
        uploading = request.body is not None and not connection.blocked and not request.is_tunnel
        if age_s > STALL_S:
            if self.answer is not None:
                self._judge(False, now)  # a verdict cannot wait for the end of a stream
            streaming = self.answer is not None and (quiet_s > STALL_S or age_s > STREAM_S)
            if uploading or self.paused or streaming:
                self._stop_being_load(now)
        if request.is_tunnel:
            if quiet_s > timeouts.tunnel_s:
                request.end(keep_alive=False)
        elif quiet_s > timeouts.idle_s + (0 if self.peer is None or uploading else PEER_SLACK_S):
            if self.wanted and (uploading or self.paused):
                request.fail(Fault.CLIENT_TIMEOUT, close=True)
            else:
                self.fail(Fault.TIMEOUT)

    def fail(self, fault: Fault) -> None:
        if self.closed:
            return
        now, site = perf_counter(), self.site
        # A peer that is lost is avoided until it answers a probe, which says nothing of its backends.
        if self.reached_backend and fault is not Fault.STALE and (self.peer is None or self.answer is not None):
            self._judge(True, now)
        if self.answer is None and fault is not Fault.STALE:
            if self.backend is not None:
                site.backends.failed(self.backend, fault, now)
            elif self.peer is not None and (fault in NOT_CONNECTED or fault is Fault.CLOSED):
                site.peers.avoid(self.peer, self.peer.pool.last_error if fault in NOT_CONNECTED else fault.details, now)
        self.close(now)
        if self.wanted:
            self.request.attempt_failed(self, fault)

    def close(self, now: float, served: bool = False) -> None:
        if self.closed:
            return
        self.closed = True
        site = self.site
        site.attempts.discard(self)
        if self.connection is not None:
            self.connection.close()
            self.connection = None
        elif self.awaited_pool is not None:
            self.awaited_pool.waiting.pop(self, None)
        if self.straggles:
            site.stragglers -= 1
        self._stop_being_load(now, served)
        if self.peer is None:
            site.gate.waiting.pop(self, None)
        elif self.answer is None:
            self.peer.waiting.discard(self)

    def _stop_being_load(self, now: float, served: bool = False) -> None:
        if self.trip is not None:
            self.site.router.arrive(self.trip, now * 1000, served)
            self.trip = None
        elif self.has_slot:
            self.has_slot = False
            self.site.service_log.end(self.visit, now * 1000, self.request.cost if served else 0.0)
            if self.backend is not None:
                self.backend.outstanding -= 1
            self.site.gate.leave(now - self.admitted_at, now)
