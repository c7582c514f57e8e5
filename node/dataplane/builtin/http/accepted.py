"""What an accepted connection does in either version: waiting for requests, and closing without losing an answer."""

import contextlib
import math
import select
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass, field

from node.dataplane.builtin.http.connection import Connection, Runtime
from node.dataplane.builtin.http.streams import Client, Handler

LINGER_S = 2.0  # of silence from a client that has been told to go
MAX_LINGER_S = 30.0
RELAY_KEEPALIVE_S = 75.0
STOP_GRACE_S = 0.25  # a connection that was busy a moment ago may have a request on the way
# No client repeats a first request. But browsers open connections on spec, and the next daemon waits for this one.
FIRST_REQUEST_GRACE_S = 3.0
CROWDED_KEEPALIVE_S = 1.0
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


@dataclass(eq=False)
class Port:
    """What the connections of one listening address share."""

    runtime: Runtime
    handler: Handler
    for_peers: bool
    """Its clients are other sites, which have applied the limits on users already."""
    vacated: Callable[[], None]
    """Called when a connection has closed."""
    closed_at: float = math.inf
    shedding: bool = False
    """Connections should not stay open between requests: it has closed, or clients wait for their files."""
    connections: set["Accepted"] = field(default_factory=set)
    http2_streams: int = 0


class Accepted(Connection):
    __slots__ = ("active_at", "client", "closing_at", "eof_at", "port", "served")
    client: Client

    def __init__(self, port: Port) -> None:
        super().__init__(port.runtime)
        self.port = port
        self.active_at = self.clock()
        self.served = False
        # These times are 0 until it happens.
        self.eof_at = 0.0
        self.closing_at = 0.0

    def sweep(self, now: float) -> None:
        """Apply the timeouts."""
        raise NotImplementedError

    def abandon(self, now: float) -> None:
        """The connection is gone: tell whoever is serving its streams."""
        raise NotImplementedError

    def connection_lost(self, exc: Exception | None) -> None:
        now = self.clock()
        self.port.connections.discard(self)
        self.runtime.note_stall(self, stalled=False)
        self.closing_at = self.closing_at or now
        self.abandon(now)
        while self.client.logins:
            self.client.logins.popitem()[1].close()
        self.runtime.forget(self)
        self.port.vacated()

    def close(self, now: float, linger: bool = False) -> None:
        """Closing a socket with unread bytes resets it, which can destroy the answer. Lingering reads them first."""
        if self.closing_at:
            return
        self.closing_at = self.active_at = now
        self.write(b"")
        if self.eof_at or not linger:
            self.transport.close()
        elif not self.transport.is_closing():
            self.set_reading(True)
            if self.transport.can_write_eof():
                self.transport.write_eof()

    def abort(self) -> None:
        """A reset, since to an HTTP/1.0 client a plain close would look like the end of the body."""
        now = self.clock()
        self.closing_at = self.closing_at or now
        with contextlib.suppress(OSError, AttributeError, ValueError):
            self.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self.transport.abort()
        self.abandon(now)

    def sweep_ending(self, now: float) -> bool:
        """Apply the timeouts of a connection that still sends its last answer, or lingers. False if it does neither."""
        quiet_s = now - self.active_at
        if self._flushing():
            if quiet_s > self.runtime.timeouts.idle_s:
                self.abort()
        elif not self.closing_at:
            return False
        elif quiet_s > (STOP_GRACE_S if self.runtime.stopping else LINGER_S) or now - self.closing_at > MAX_LINGER_S:
            self.transport.abort()
        return True

    def patience_s(self) -> float:
        """How long it may stay open without a request."""
        if not (self.served or self.port.for_peers):
            return min(self.runtime.timeouts.header_s, self.port.closed_at + FIRST_REQUEST_GRACE_S - self.active_at)
        if self.port.shedding:
            return STOP_GRACE_S if self.runtime.stopping else CROWDED_KEEPALIVE_S
        return RELAY_KEEPALIVE_S if self.port.for_peers else self.runtime.timeouts.keepalive_s

    def _flushing(self) -> bool:
        if self.transport.get_write_buffer_size():
            return True
        sock = self.transport.get_extra_info("socket") if self.closing_at and self.client.tls else None
        if sock is None or sock.fileno() < 0:
            return False
        # A TLS transport does not count what the socket below it still holds. That is nothing once it is writable.
        poller = select.poll()
        poller.register(sock.fileno(), select.POLLOUT)
        return not poller.poll(0)
