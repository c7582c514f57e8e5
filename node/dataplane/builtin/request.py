"""One request, from its head to the end of its answer.

    start -> dispatch -> (attempt fails -> retry)* -> offer -> end
       \\________________________ fail ______________________/

Whatever happens, `end` runs exactly once. It is the only place that records a request.
"""

from bisect import bisect_left
from time import perf_counter
from typing import TYPE_CHECKING

from node.dataplane.builtin import rewrite
from node.dataplane.builtin.attempt import Attempt
from node.dataplane.builtin.bodies import Body, body_of
from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.heads import IDEMPOTENT, AnswerHead, RequestHead
from node.dataplane.builtin.retry import may_retry
from node.dataplane.traffic_metrics import BUCKETS_S
from node.peer import relay_fields

if TYPE_CHECKING:
    from node.dataplane.builtin.client import Client

CONTINUE_AFTER_S = 0.25  # of silence from the backend, before the client is told to send its body anyway
_FRESH = relay_fields.FRESH.lower()
_RECONNECT = (Fault.STALE, Fault.RECONNECT)


class Request:
    __slots__ = (
        *("attempts", "body", "body_bytes", "client", "continued", "cost", "ended", "fault", "fresh", "head"),
        *("is_tunnel", "keep_alive", "kept", "local", "onward", "origin", "reached_backend", "resends", "site"),
        *("started_at", "status", "tried", "tries", "waits", "winner"),
    )

    def __init__(self, client: "Client", head: RequestHead, now: float) -> None:
        self.site = site = client.site
        self.client = client
        self.head = head
        self.started_at = now
        self.body = body_of(head.length, chunk=True) if head.length else None
        """Reads the body, until that is complete."""
        self.body_bytes = 0
        self.kept: bytes | bytearray | None = b""
        """The body so far, for the next attempt. None once too much of it has been sent to keep."""
        self.attempts: list[Attempt] = []
        """Those that may still give the answer."""
        self.winner: Attempt | None = None
        self.tried: tuple[object, ...] = ()
        """The sites and backends at which it failed."""
        self.origin: str | None = None
        self.fault: Fault | None = None
        self.cost = 1.0
        self.status = self.tries = self.resends = 0
        self.local = client.is_peer
        self.waits = False
        self.ended = self.fresh = self.reached_backend = self.continued = self.is_tunnel = self.keep_alive = False
        site.tally.in_flight += 1
        site.buffers.busy = site.tally.in_flight > 1

    def start(self) -> None:
        site, client, head = self.site, self.client, self.head
        try:
            forwarding = self._admit_relay() if client.is_peer else self._admit_user()
            self.onward = rewrite.onward_request(head, site.encoded_name, client.host, forwarding)
        except FaultError as error:
            self.fail(error.fault)
            return
        if self.local:
            self._launch(site.name, self.started_at, last_resort=not client.is_peer)
        elif self.waits:
            name = site.router.pick_nearest(site.shunned)
            self._launch(name or site.name, self.started_at, last_resort=name is None)
        else:
            self._dispatch()

    def _admit_user(self) -> bytes:
        site, client = self.site, self.client
        site.tally.arrivals += 1
        site.budget.balance += site.limits.retry_budget
        if site.routes.in_use:
            self.cost, route = site.routes.classify(self.head, client.trusted)
            self.local, self.waits = route.local, route.waits
            if self.local and not self.waits:
                site.tally.pinned += self.cost
        return rewrite.forwarding_for_user(self.head, client.address, client.scheme, client.trusted)

    def _admit_relay(self) -> bytes:
        guard, client, head = self.site.guard, self.client, self.head
        if not client.still_certified(self.started_at):
            raise FaultError(Fault.RECONNECT)
        self.origin = guard.sender(head, client.certified)
        self.waits = self.site.routes.any_waits and self.site.routes.match(head).waits
        self.cost = guard.charge(head, self.started_at, is_load=not self.waits)
        self.fresh = _FRESH in head.held
        return rewrite.forwarding_from_peer(head)

    def _dispatch(self) -> None:
        """Choose the sites for a user's request that may run anywhere."""
        site, now, cost = self.site, self.started_at, self.cost
        present = site.gate.in_service + len(site.gate.waiting)
        if site.config.replicas > 1 and self._can_be_copied():
            names = site.router.pick_distinct(now * 1000, present, site.config.replicas, cost, site.shunned)
            self.attempts = [Attempt(self, name, now, False) for name in names or [site.name]]
            for attempt in self.attempts:
                site.tally.demand += cost
                site.tally.sent[attempt.site_name] += cost
                attempt.last_resort = not names
            for attempt in list(self.attempts):
                attempt.start()
            return
        jury, now_ms = site.jury, now * 1000
        trial = jury.next_trial(now_ms) if jury.cases else None
        name = site.router.pick_for(trial, now_ms, present, cost, site.avoid, jury.blamed) if trial else None
        if name is None:
            trial, name = None, site.router.pick(now_ms, present, cost, site.shunned)
        site.tally.demand += cost
        site.tally.sent[name or site.name] += cost
        attempt = Attempt(self, name or site.name, now, name is None)
        attempt.site_is_judged, attempt.site_trial = True, trial
        self.attempts.append(attempt)
        attempt.start()

    def _can_be_copied(self) -> bool:
        head = self.head
        return head.method in IDEMPOTENT and not head.websocket and 0 <= head.length <= self.site.limits.replay_bytes

    def _launch(self, name: str, now: float, last_resort: bool) -> None:
        attempt = Attempt(self, name, now, last_resort)
        self.attempts.append(attempt)
        attempt.start()

    # The body, on its way to the attempts.

    def take_body(self, data: bytes) -> bytes:
        """Returns what follows the body."""
        body = self.body
        assert body is not None
        piece = body.feed(data)
        if body.rest is not None:
            self.body = None
        self.body_bytes += len(piece)
        self.continued = True
        if self.kept is not None:
            if isinstance(self.kept, bytes) and self.kept:
                self.kept = bytearray(self.kept)  # so that a body in many small pieces is not copied for each
            self.kept += piece
        for attempt in self.attempts:
            attempt.send(piece)
        self.forget_large_body()
        return body.rest or b""

    def forget_large_body(self) -> None:
        if self.body_bytes > self.site.limits.replay_bytes and any(attempt.connection for attempt in self.attempts):
            self.kept = None

    @property
    def congested(self) -> bool:
        return self.body_bytes > self.site.limits.replay_bytes and any(
            attempt.connection is None or attempt.connection.blocked for attempt in self.attempts
        )

    def pass_half_close(self) -> None:
        connection = self.winner and self.winner.connection
        if connection and connection.transport.can_write_eof() and not connection.transport.is_closing():
            connection.transport.write_eof()

    # What the attempts report.

    def inform(self, answer: AnswerHead) -> None:
        """Pass on an interim answer."""
        if self.head.modern and not self.client.blocked and not (answer.status == 100 and self.continued):
            self.continued = self.continued or answer.status == 100
            self.client.write(rewrite.onward_answer(answer, False, b""))

    def offer(self, attempt: Attempt, answer: AnswerHead, fault: Fault | None) -> bool:
        """Whether this answer is the one for the client. `fault` is what it says of the backend or the peer."""
        if fault is not None or answer.status >= 500:
            if self._goes_on_without(attempt, fault, has_answer=attempt.reached_backend):
                return False
            if fault is not None and not attempt.reached_backend:
                self.fail(fault if fault.status >= 500 else Fault.PEER_REFUSED)
                return False
        if len(self.attempts) != 1:
            for other in self.attempts:
                if other is not attempt:
                    other.lose()
            self.attempts = [attempt]
        self.winner = attempt
        self.status = answer.status
        return True

    def attempt_failed(self, attempt: Attempt, fault: Fault) -> None:
        if attempt is self.winner or not self._goes_on_without(attempt, fault, has_answer=False):
            self.fail(fault)

    def _goes_on_without(self, attempt: Attempt, fault: Fault | None, has_answer: bool) -> bool:
        """Drop an attempt. True if another copy is still running, or a retry has started."""
        self.attempts.remove(attempt)
        self.reached_backend = self.reached_backend or attempt.reached_backend
        self.tries += 1
        if fault in _RECONNECT:
            self.fresh = True
        else:
            self.tried += (attempt.backend or attempt.site_name,)
        if self.attempts:
            return True
        site = self.site
        if fault is None or not may_retry(
            fault,
            reached_backend=attempt.reached_backend,
            peer_lost=attempt.peer is not None and not has_answer,
            idempotent=self.head.method in IDEMPOTENT,
            body_kept=self.kept is not None,
            at_entry=not self.client.is_peer,
            tries=self.tries,
            resends=self.resends,
            limits=site.limits,
            budget=site.budget,
        ):
            return False
        if fault is Fault.NO_BACKEND and not attempt.last_resort:
            self.tried = self.tried[:-1]
        now = perf_counter()
        name = self._next_site(now)
        # An error that a backend wrote is worth more to the client than a try at a backend that is out.
        if name is None and (has_answer or not self._has_last_resort()):
            return False
        site.tally.retries += 1
        self.resends += attempt.reached_backend
        self._launch(name or site.name, now, last_resort=name is None)
        return True

    def _next_site(self, now: float) -> str | None:
        site = self.site
        avoid = {*site.shunned, *(name for name in self.tried if isinstance(name, str))}
        if not site.backends.untried(self.tried, last_resort=False):
            avoid.add(site.name)
        if self.local:
            return None if site.name in avoid else site.name
        return site.router.pick(now * 1000, site.gate.in_service + len(site.gate.waiting), self.cost, avoid)

    def _has_last_resort(self) -> bool:
        site = self.site
        may_ask = not self.client.is_peer and site.name not in self.tried
        return may_ask and bool(site.backends.untried(self.tried, last_resort=True))

    # The answer, on its way to the client.

    def answer_head(self, attempt: Attempt, answer: AnswerHead, now: float) -> bytes:
        site, head = self.site, self.head
        if self.client.is_peer:
            fields = self._report(attempt) + b"%b: %d %d\r\n" % (
                relay_fields.TIMING,
                (attempt.admitted_at - self.started_at) * 1e6,
                (now - self.started_at) * 1e6,
            )
        else:
            fields = attempt.server_timing(answer, now) if site.config.server_timing else b""
        if answer.status == 101:
            fields += rewrite.UPGRADE
        elif head.modern and head.keep_alive and self.body is None and not site.stopping:
            self.keep_alive = True
        else:
            fields += self._connection_field(can_stay=head.modern or answer.length >= 0)
        return rewrite.onward_answer(answer, head.modern, fields)

    def _report(self, attempt: Attempt | None) -> bytes:
        gate = self.site.gate
        present = gate.in_service + len(gate.waiting) - (attempt is not None and attempt.has_slot)
        return b"%b: %d\r\n" % (relay_fields.PRESENT, present)

    def _connection_field(self, can_stay: bool) -> bytes:
        self.keep_alive = can_stay and self.head.keep_alive and self.body is None and not self.site.stopping
        if not self.keep_alive:
            return b"Connection: close\r\n"
        return b"" if self.head.modern else b"Connection: keep-alive\r\n"

    def open_tunnel(self, now: float) -> None:
        self._record(now)
        self.site.tally.tunnels += 1
        self.is_tunnel = True
        self.kept = None
        self.body = Body(chunk=False)
        self.client.tunnel_opened()

    def sweep(self, now: float) -> None:
        waits = self.body is not None and not (self.continued or self.winner) and self.head.expects_continue
        if waits and any(each.connection and now - each.active_at > CONTINUE_AFTER_S for each in self.attempts):
            self.continued = True
            self.client.write(rewrite.CONTINUE)

    def fail(self, fault: Fault, close: bool = False) -> None:
        """End with an error of our own or, once the answer has begun, with a broken transfer."""
        site, client = self.site, self.client
        self.fault = fault
        site.tally.errors[fault.error] += 1
        if self.status:
            client.abort()
            return
        self.status = fault.status
        fields = self._connection_field(can_stay=not close and fault is not Fault.RECONNECT)
        if client.is_peer:
            reached_backend = self.reached_backend or any(attempt.reached_backend for attempt in self.attempts)
            fields += self._report(None) + rewrite.fault_for_peer(fault, reached_backend)
        client.write(rewrite.error_answer(fault, site.encoded_name, fields, self.head.method != b"HEAD"))
        self.end(self.keep_alive)

    def end(self, keep_alive: bool) -> None:
        if self.ended:
            return
        self.ended = True
        now = perf_counter()
        for attempt in self.attempts:
            if not attempt.closed:
                attempt.close(now)
        self.site.tally.in_flight -= 1
        if self.is_tunnel:
            self.site.tally.tunnels -= 1
        else:
            self._record(now)
        # Without these links back, the request and its attempts are freed without the cycle collector.
        self.attempts = []
        self.winner = None
        self.client.request_ended(keep_alive, now)

    def _record(self, now: float) -> None:
        site, took_s = self.site, now - self.started_at
        tally = site.tally
        if self.client.is_peer:
            tally.from_peers[self.status // 100] += 1
        else:
            tally.from_users[self.status // 100] += 1
            tally.latency_s += took_s
            if self.status >= 400 and self.winner and not (self.local or self.waits):
                tally.rejected += self.cost
            tally.durations[bisect_left(BUCKETS_S, took_s)] += 1
        if site.access_log is not None:
            site.access_log.add(self._log_entry(took_s))

    def _log_entry(self, took_s: float) -> dict[str, object]:
        head, winner = self.head, self.winner
        return {
            "client": self.client.address.decode(),
            "from": self.origin,
            "method": head.method.decode(),
            "host": None if head.host is None else head.host.decode(errors="replace"),
            "path": head.target.partition(b"?")[0].decode(errors="replace"),  # a query may hold secrets
            "status": self.status or None,
            "site": winner.site_name if winner else None,
            "backend": winner.backend.url if winner and winner.backend else None,
            "duration_ms": round(took_s * 1000, 3),
            "bytes_in": self.body_bytes,
            "bytes_out": winner.answer_bytes if winner else 0,
            "cost": self.cost,
            "failed_tries": self.tries,
            "error": self.fault.error if self.fault else None,
        }
