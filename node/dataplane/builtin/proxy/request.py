"""A request as all its attempts see it: what to send, where it may run, and where it has failed.

Its `Transaction` changes it by calling the methods here. The only other writer is `placement.py`, which sets
`reservation` and `held_by_affinity` before the first attempt. Attempts assign none of its fields, though they do record
their site and backend in the `affinity` entry and the `reservation`, which outlive the request.
"""

import math

from coordinator.balancer.retries import Tries
from coordinator.routing.affinity import AffinityEntry
from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.heads import IDEMPOTENT, RequestHead
from node.dataplane.builtin.http.streams import ClientInfo
from node.dataplane.builtin.proxy import rewrite
from node.dataplane.builtin.proxy.service import ServiceProxy
from node.dataplane.builtin.upstream.backends import Backend
from node.dataplane.builtin.upstream.peers import RelayPeer
from node.dataplane.builtin.upstream.pool import Reservation
from node.peer import relay_headers

MAX_REFUSED_STREAMS = 2  # failed tries up to which a backend that refuses an HTTP/2 stream may be tried again
_FRESH = relay_headers.FRESH.lower()
_HELD = relay_headers.HELD.lower()
_SOURCE = relay_headers.SOURCE.lower()


class AuthReservation(Reservation):
    """A connection reserved for a client that uses connection-based authentication, and where that connection leads."""

    site_name = ""
    backend: Backend | None = None
    """None if the connection leads to a peer."""


class Request:
    """One request, from a user or relayed by a peer (another site). Its fields are grouped by when they are set."""

    __slots__ = (
        *("head", "service_name", "idempotent", "is_grpc", "deadline"),
        *("added_headers", "cost", "local_only", "waits", "affinity", "source_address", "origin"),
        *("reservation", "held_by_affinity"),
        *("body_bytes", "replay_buffer", "end"),
        *("tries", "tried", "may_have_run", "needs_new_connection"),
    )

    def __init__(self, head: RequestHead, service_name: str | None, now: float) -> None:
        # Fixed from the start.
        self.head = head
        self.service_name = service_name
        """None if the request matches no service."""
        self.idempotent = head.method in IDEMPOTENT
        self.is_grpc = head.method == b"POST" and grpc.is_call(head.lines)
        self.deadline = now + grpc.take_timeout_s(head) if self.is_grpc else math.inf

        # Set once, by `admit_from_user` or `admit_from_peer`.
        self.added_headers = b""
        """`Via` and the forwarding headers, for any next hop."""
        self.cost = 1.0
        """In units of work."""
        self.local_only = False
        """The request must run at this site: its route says so, or it has been relayed once already."""
        self.waits = False
        """Its route says that it keeps no worker busy, as with a long poll. It holds no slot and counts as no load."""
        self.affinity: AffinityEntry[Backend] | None = None
        """Where requests with its affinity key last ran. None if it has no key."""
        self.source_address: bytes | None = None
        """The client's address, if that is the affinity key."""
        self.origin: str | None = None
        """The site that relayed the request here, if any."""

        # Set once, by `placement.py`.
        self.reservation: AuthReservation | None = None
        """Set if the request authenticates its connection, or belongs on an authenticated one."""
        self.held_by_affinity = False
        """The request follows its key and not the plan, so the site that serves it counts it as pinned load."""

        # Changed as the body passes.
        self.body_bytes = 0
        self.replay_buffer: bytes | bytearray | None = b""
        """The body so far, for the next attempt. None once it has been dropped, after which no retry is possible."""
        self.end: bytes | None = None if head.length else b""
        """None while the body is still arriving, and then its trailers."""

        # Changed as attempts fail.
        self.tries: Tries | None = None
        """Made at the first failure."""
        self.tried: tuple[object, ...] = ()
        """The site names and the backends that are not to be tried again."""
        self.may_have_run = False
        """A failed attempt may have reached a backend."""
        self.needs_new_connection = False
        """A reused connection turned out to be stale, here or at the origin, so only new ones are used from now on."""

    def admit_from_user(self, service: ServiceProxy, client: ClientInfo, now: float) -> None:
        """Count a user's request, and apply the service's routes and affinity to it. Raises FaultError to refuse it."""
        if self.service_name is None:
            raise FaultError(Fault.NO_SERVICE)
        site, head = service.site, self.head
        trusted = site.trusts(client.address) if site.trusted_proxies else False
        service.balancer.arrivals += 1
        service.balancer.retries.balance += service.limits.retry_budget
        if service.routes.in_use:
            self.cost, route = service.routes.classify(head, trusted)
            self.local_only = route.local
            self.waits = route.waits
            if route.local and not route.waits:
                service.balancer.pinned += self.cost
        if (affinity := service.affinity) is not None:
            if affinity.by_source:
                self.source_address = site.source_of(head, client.address)
            self.affinity = affinity.entry_for(head, self.source_address, now)
        forwarding = rewrite.forwarding_for_user(head, client.address, client.scheme, trusted)
        self.added_headers = rewrite.onward_headers(head, site.encoded_name, forwarding)
        if head.host is None:
            head.host = client.dialled

    def admit_from_peer(self, service: ServiceProxy, peer: ClientInfo, now: float) -> None:
        """Check a relayed request, and read what `headers_for_peer` wrote at its origin. Raises FaultError."""
        site, head = service.site, self.head
        if not site.still_certified(peer, now):
            raise FaultError(Fault.RECONNECT)
        if self.service_name is None:
            raise FaultError(Fault.MISDIRECTED)
        self.origin = service.guard.sender(head, site.certified_name(peer))
        self.waits = service.routes.any_waits and service.routes.match(head).waits
        self.cost = service.guard.charge(head, now, is_load=not self.waits)
        self.local_only = True
        if _HELD in head.held and not self.waits:
            service.balancer.pinned += self.cost
        if service.affinity is not None:
            # Version 0.1 does not send the source address. The last hop of X-Forwarded-For is the best substitute.
            source = head.held.get(_SOURCE) or head.held.get(b"x-forwarded-for", b"").rpartition(b",")[2]
            self.affinity = service.affinity.entry_for(head, source, now)
        self.needs_new_connection = _FRESH in head.held
        self.added_headers = rewrite.onward_headers(head, site.encoded_name, rewrite.forwarding_from_peer(head))
        if head.host is None:
            head.host = peer.dialled

    def headers_for_peer(self, peer: RelayPeer) -> bytes:
        """The `Nearload-*` headers with which the request is relayed to this peer."""
        headers = peer.headers
        if self.reservation is not None:
            # A peer that cannot reserve connections would share the authenticated one. Finding no TO, it refuses.
            headers = headers.replace(relay_headers.TO + b":", relay_headers.RESERVED_TO + b":")
        if self.cost != 1:
            headers += b"%b: %.6g\r\n" % (relay_headers.COST, self.cost)
        if self.held_by_affinity:
            headers += relay_headers.HELD + b": 1\r\n"
        if self.source_address:
            headers += b"%b: %b\r\n" % (relay_headers.SOURCE, self.source_address)
        if self.needs_new_connection:
            headers += relay_headers.FRESH + b": 1\r\n"
        return headers

    @property
    def expects_continue(self) -> bool:
        return self.head.held.get(b"expect", b"").lower() == b"100-continue"

    def add_body(self, data: bytes, end: bytes | None) -> None:
        self.body_bytes += len(data)
        self.end = end
        if self.replay_buffer is not None:
            if isinstance(self.replay_buffer, bytes) and self.replay_buffer:
                # From the second piece on, grow in place, so that the whole body is not copied for each piece.
                self.replay_buffer = bytearray(self.replay_buffer)
            self.replay_buffer += data

    def drop_replay_buffer(self) -> None:
        self.replay_buffer = None

    def become_tunnel(self) -> None:
        """After a 101, what the client sends into the tunnel is treated as a new body, which is not buffered."""
        self.replay_buffer = self.end = None

    def note_failure(self, target: object, fault: Fault | None, reached_backend: bool, was_last_resort: bool) -> Tries:
        """Record an attempt that failed at `target`, a backend or a site's name.

        The target is ruled out for retries, unless only the connection was at fault, or unless the target is this site
        and its backends that are out have yet to be tried as a last resort.
        """
        tries = self.tries = self.tries or Tries()
        tries.failed += 1
        self.may_have_run = self.may_have_run or reached_backend
        stream_refused = fault is Fault.REFUSED_STREAM and tries.failed <= MAX_REFUSED_STREAMS
        last_resort_remains = fault is Fault.NO_BACKEND and not was_last_resort
        if fault in (Fault.STALE, Fault.RECONNECT):
            self.needs_new_connection = True
        elif not (stream_refused or last_resort_remains):
            self.tried += (target,)
        return tries
