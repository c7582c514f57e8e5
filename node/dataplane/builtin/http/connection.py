"""How connections read and write: the size of a read, the batching of writes, and what may wait in memory."""

import asyncio
import contextlib
import math
import select
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

from node.config.http import Limits, Timeouts
from node.dataplane.builtin.http.streams import Client, Handler

# Up to so many stalled streams, a read takes so many bytes.
READ_SIZES = ((16, 262_144), (64, 65_536), (256, 16_384))
MIN_READ_BYTES = 8192
KEPT_HEAP_BYTES = 2 << 20
MAX_BATCHED_BYTES = 16_384
MAX_BATCHED_CONNECTIONS = 32  # connections, so that the processes at their other ends work while this one does

Clock = Callable[[], float]
"""In seconds. It is read only where something happens on a socket or a timer; all else is given `now`."""


class Runtime:
    """What the connections of one process share."""

    def __init__(self, clock: Clock, limits: Limits, timeouts: Timeouts) -> None:
        self.clock = clock
        self.limits = limits
        self.timeouts = timeouts
        self.stopping = False
        self.busy = False
        """Enough requests are open for batches to pay."""
        self.http2_streams = 0
        self.max_sockets = math.inf
        """What the limit on open files leaves for traffic."""
        self.sockets: set[object] = set()
        """Whatever holds one of those: connections, and dials and handshakes."""
        self.new_clients: dict[object, float] = {}
        """The clients that may be about to need another, with when each came."""
        self.short_of_files_at = -math.inf
        # Having freed a large block, glibc keeps as much for reuse. Otherwise each large read is mapped in afresh.
        bytes(KEPT_HEAP_BYTES)
        self.read_buffer = memoryview(bytearray(READ_SIZES[0][1]))
        self.read_space = self.read_buffer
        """The part of the buffer that the next read may fill."""
        self.batch: list[BaseConnection] = []
        self._stalled: set[object] = set()

    def forget(self, holder: object) -> None:
        """Its socket is closed, or has another holder."""
        self.sockets.discard(holder)
        self.new_clients.pop(holder, None)

    def note_stall(self, stream: object, stalled: bool) -> None:
        """Large reads are fast, but what a slow receiver cannot take stays in memory. So they shrink as more stall."""
        if stalled:
            self._stalled.add(stream)
        else:
            self._stalled.discard(stream)
        count = len(self._stalled)
        self.read_space = self.read_buffer[: next((size for most, size in READ_SIZES if count <= most), MIN_READ_BYTES)]

    def flush(self) -> None:
        batch, self.batch = self.batch, []
        for connection in batch:
            data, connection.unwritten = connection.unwritten, b""
            if data and not connection.transport.is_closing():
                connection.transport.write(data)


class BaseConnection(asyncio.BufferedProtocol):
    """A connection to a client or to the next hop."""

    __slots__ = ("blocked", "clock", "reading", "runtime", "transport", "unwritten")
    transport: asyncio.Transport

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.clock = runtime.clock
        self.unwritten = b""
        self.reading = True
        self.blocked = False
        """The other end reads more slowly than we write."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.runtime.sockets.add(self)
        # The kernel's buffers keep a connection busy, so a writer pauses as soon as anything is left over.
        self.transport.set_write_buffer_limits(high=1, low=0)
        if transport.get_extra_info("ssl_object"):
            # The TLS layer drops what it has not yet decrypted when the socket closes, so it must not read ahead.
            cast(Any, transport).set_read_buffer_limits(high=1, low=0)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self.runtime.read_space

    def set_reading(self, wanted: bool) -> None:
        if wanted != self.reading and not self.transport.is_closing():
            self.reading = wanted
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def write(self, data: bytes) -> None:
        data, self.unwritten = self.unwritten + data, b""
        if data and not self.transport.is_closing():
            self.transport.write(data)

    def write_soon(self, data: bytes) -> None:
        """Write together with the other connections, at the end of this turn of the event loop.

        A write to a process that sleeps must wake it, which costs more than the write. In a burst only the first does.
        """
        runtime = self.runtime
        if self.unwritten:
            self.unwritten += data
            if len(self.unwritten) > MAX_BATCHED_BYTES:
                self.write(b"")
        elif not runtime.busy or len(data) > MAX_BATCHED_BYTES:
            self.write(data)
        else:
            self.unwritten = data
            batch = runtime.batch
            batch.append(self)
            if len(batch) == 1:
                asyncio.get_running_loop().call_soon(runtime.flush)
            elif len(batch) >= MAX_BATCHED_CONNECTIONS:
                runtime.flush()


LINGER_S = 2.0  # of silence from a client that has been told to go
MAX_LINGER_S = 30.0
RELAY_KEEPALIVE_S = 75.0
STOP_GRACE_S = 0.25  # a connection that was busy a moment ago may have a request on the way
# No client repeats a first request. But browsers open connections on spec, and the next daemon waits for this one.
FIRST_REQUEST_GRACE_S = 3.0
SHORT_KEEPALIVE_S = 1.0
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


@dataclass(eq=False)
class ListenerState:
    """What the connections of one listening address share."""

    runtime: Runtime
    handler: Handler
    for_peers: bool
    """Its clients are other sites, which have applied the limits on users already."""
    on_connection_closed: Callable[[], None]
    """Called when a connection has closed."""
    closed_at: float = math.inf
    keepalive_off: bool = False
    """Connections should not stay open between requests: it has closed, or clients wait for their files."""
    connections: set["ServerConnection"] = field(default_factory=set)
    http2_streams: int = 0


class ServerConnection(BaseConnection):
    __slots__ = ("active_at", "client", "closing_at", "eof_at", "listener", "served")
    client: Client

    def __init__(self, listener: ListenerState) -> None:
        super().__init__(listener.runtime)
        self.listener = listener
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
        self.listener.connections.discard(self)
        self.runtime.note_stall(self, stalled=False)
        self.closing_at = self.closing_at or now
        self.abandon(now)
        while self.client.logins:
            self.client.logins.popitem()[1].close()
        self.runtime.forget(self)
        self.listener.on_connection_closed()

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

    def sweep_closing(self, now: float) -> bool:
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

    def idle_timeout_s(self) -> float:
        """How long it may stay open without a request."""
        if not (self.served or self.listener.for_peers):
            return min(self.runtime.timeouts.header_s, self.listener.closed_at + FIRST_REQUEST_GRACE_S - self.active_at)
        if self.listener.keepalive_off:
            return STOP_GRACE_S if self.runtime.stopping else SHORT_KEEPALIVE_S
        return RELAY_KEEPALIVE_S if self.listener.for_peers else self.runtime.timeouts.keepalive_s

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
