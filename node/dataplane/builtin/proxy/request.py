"""A request as its attempts see it: what to send, and where it has failed. Only its exchange changes it."""

import math

from coordinator.routing.affinity import AffinityEntry
from node.dataplane.builtin.http import grpc
from node.dataplane.builtin.http.heads import IDEMPOTENT, RequestHead
from node.dataplane.builtin.upstream.backends import Backend
from node.dataplane.builtin.upstream.pool import Reservation


class Login(Reservation):
    """With the site that its connection leads to and, at this one, the backend."""

    site_name = ""
    backend: Backend | None = None


class Request:
    __slots__ = (
        *("body_bytes", "cost", "deadline", "end", "headers", "fresh", "head", "idempotent", "is_grpc", "kept"),
        *("failed_tries", "local", "login", "origin", "tried", "waits"),
        *("has_no_service", "is_held", "place", "source"),
    )

    headers: bytes
    """What this site adds for any next hop. It is set when the request is admitted."""
    has_no_service: bool
    """Set by the entrance."""

    def __init__(self, head: RequestHead, now: float) -> None:
        self.head = head
        self.idempotent = head.method in IDEMPOTENT
        self.is_grpc = head.method == b"POST" and grpc.is_call(head.lines)
        self.deadline = now + grpc.take_timeout_s(head) if self.is_grpc else math.inf
        self.cost = 1.0
        self.local = False
        """It runs at this site, or fails."""
        self.waits = False
        """It waits for something other than a worker, so it holds no slot and is no load."""
        self.login: Login | None = None
        """Set if it logs in its connection, or belongs on one that is logged in."""
        self.place: AffinityEntry[Backend] | None = None
        """That of its affinity key."""
        self.source: bytes | None = None
        """The client's address, where that is the key."""
        self.is_held = False
        """It goes where its key is, whatever the plan says. The site that serves it counts it as pinned load."""
        self.origin: str | None = None
        """The site that relayed it."""
        self.body_bytes = 0
        self.kept: bytes | bytearray | None = b""
        """The body so far, for the next attempt. None once too much of it has been sent to keep."""
        self.end: bytes | None = None if head.length else b""
        """None while the body is still arriving, and then its trailers."""
        self.failed_tries = 0
        self.tried: tuple[object, ...] = ()
        """The sites and backends at which it failed."""
        self.fresh = False
        """It met a stale connection, and takes only new ones from now on."""

    def add_body(self, data: bytes, end: bytes | None) -> None:
        self.body_bytes += len(data)
        self.end = end
        if self.kept is not None:
            if isinstance(self.kept, bytes) and self.kept:
                self.kept = bytearray(self.kept)  # so that a body in many small pieces is not copied for each
            self.kept += data

    @property
    def expects_continue(self) -> bool:
        return self.head.held.get(b"expect", b"").lower() == b"100-continue"
