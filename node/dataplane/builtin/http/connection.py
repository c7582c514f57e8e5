"""The socket handling that HTTP/1 and HTTP/2 share: reads, batched writes, idle timeouts and a graceful close.

`BaseConnection` underlies every connection, and `ServerConnection` those that a listener has accepted. `Runtime` holds
what is shared across the process. No connection has a timer of its own: the forwarder calls `sweep` on each one several
times a second, and that applies the timeouts.
"""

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
from node.dataplane.builtin.http.streams import ClientInfo, Handler

# Pairs of (most stalled streams, bytes in one read). With more stalled streams than these, a read is MIN_READ_BYTES.
READ_SIZES = ((16, 262_144), (64, 65_536), (256, 16_384))
MIN_READ_BYTES = 8192
KEPT_HEAP_BYTES = 2 << 20  # glibc is made to serve blocks up to this size from its heap
MAX_BATCHED_BYTES = 16_384  # a connection with more than this to write does not wait for the batch
MAX_BATCHED_CONNECTIONS = 32  # a full batch is written at once, so that its receivers can work while we do

LINGER_S = 2.0  # a lingering close ends after this much silence from the client
MAX_LINGER_S = 30.0  # and after this long in any case
RELAY_KEEPALIVE_S = 75.0  # the idle timeout for peer sites, which give up their idle connections sooner
SHORT_KEEPALIVE_S = 1.0  # the idle timeout while file descriptors are short
STOP_GRACE_S = 0.25  # the idle timeout in a shutdown: a request may be on its way already
# In a shutdown, a new connection gets this long to send its first request, which a client would not retry. The wait is
# short because browsers open connections that they never use, and a restart waits for this daemon to exit.
FIRST_REQUEST_GRACE_S = 3.0
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)  # SO_LINGER on, with a timeout of zero

Clock = Callable[[], float]
"""Returns monotonic seconds. Socket and timer callbacks read it once, and pass the result down as `now`."""


class Runtime:
    """The state that all connections of a process share: settings, the read buffer, the write batch and the sockets."""

    def __init__(self, clock: Clock, limits: Limits, timeouts: Timeouts) -> None:
        self.clock = clock
        self.limits = limits
        self.timeouts = timeouts
        self.stopping = False
        self.busy = False
        """Whether enough requests are open for batching writes to be worth its delay. The proxy layer sets it."""
        self.http2_streams = 0
        self.max_sockets = math.inf
        """The file descriptors that traffic may use."""
        self.sockets: set[object] = set()
        """The holders of those descriptors: connections, and connects and handshakes in progress."""
        self.new_clients: dict[object, float] = {}
        """When each recent client was accepted. A descriptor is set aside for its connection to the next hop."""
        self.short_of_files_at = -math.inf
        """When a client or a connect last had to wait for a descriptor."""
        # Freeing a large block raises glibc's mmap threshold. Otherwise every large read would map and unmap memory.
        bytes(KEPT_HEAP_BYTES)
        self.read_buffer = memoryview(bytearray(READ_SIZES[0][1]))
        """All connections read into this, and copy their bytes out before they return to the event loop."""
        self.read_space = self.read_buffer
        """The part of the buffer that the next read may fill."""
        self.batch: list[BaseConnection] = []
        self._stalled: set[object] = set()

    def forget(self, holder: object) -> None:
        """Stop counting a holder whose socket has closed or has been handed on."""
        self.sockets.discard(holder)
        self.new_clients.pop(holder, None)

    def note_stall(self, stream: object, stalled: bool) -> None:
        """Record whether a stream is stalled by back-pressure, and adjust the size of reads.

        Large reads are fast, but whatever a slow receiver cannot take stays in memory. So reads shrink as more streams
        stall.
        """
        if stalled:
            self._stalled.add(stream)
        else:
            self._stalled.discard(stream)
        count = len(self._stalled)
        self.read_space = self.read_buffer[: next((size for most, size in READ_SIZES if count <= most), MIN_READ_BYTES)]

    def flush(self) -> None:
        """Write what the connections in the batch have queued with `write_soon`."""
        batch, self.batch = self.batch, []
        for connection in batch:
            data, connection.unwritten = connection.unwritten, b""
            if data and not connection.transport.is_closing():
                connection.transport.write(data)


class BaseConnection(asyncio.BufferedProtocol):
    """A connection to a client or to the next hop, in either HTTP version."""

    __slots__ = ("blocked", "clock", "reading", "runtime", "transport", "unwritten")
    transport: asyncio.Transport

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.clock = runtime.clock
        self.unwritten = b""
        self.reading = True
        self.blocked = False
        """Whether the socket is full, because the remote end reads more slowly than we write."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.runtime.sockets.add(self)
        # The kernel's buffer is enough to keep the link busy, so pause as soon as a write does not fit into it.
        self.transport.set_write_buffer_limits(high=1, low=0)
        if transport.get_extra_info("ssl_object"):
            # The TLS layer drops what it has not yet decrypted when the socket closes, so it must not read ahead.
            cast(Any, transport).set_read_buffer_limits(high=1, low=0)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self.runtime.read_space

    def pause_writing(self) -> None:
        self.blocked = True

    def set_reading(self, wanted: bool) -> None:
        if wanted != self.reading and not self.transport.is_closing():
            self.reading = wanted
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def write(self, data: bytes) -> None:
        """Write now, after anything that `write_soon` has queued. So `write(b"")` flushes."""
        data, self.unwritten = self.unwritten + data, b""
        if data and not self.transport.is_closing():
            self.transport.write(data)

    def write_soon(self, data: bytes) -> None:
        """Write in a batch with other connections, at the end of this turn of the event loop.

        A write to a sleeping process must wake it, which costs more than the write itself. In a batch only the first
        write pays.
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


@dataclass(eq=False)
class ListenerState:
    """The state that a `Listener` shares with the connections that it has accepted."""

    runtime: Runtime
    handler: Handler
    for_peers: bool
    """Whether the clients are peer sites that relay requests. They have applied the limits on users already."""
    on_connection_closed: Callable[[], None]
    closed_at: float = math.inf
    keepalive_off: bool = False
    """Whether to close connections after a response: the listener has closed, or clients wait for file descriptors."""
    connections: set["ServerConnection"] = field(default_factory=set)
    http2_streams: int = 0


class ServerConnection(BaseConnection):
    """An accepted connection in either HTTP version, with its idle timeout and its ways of closing."""

    __slots__ = ("active_at", "client", "closing_at", "eof_at", "listener", "served")
    client: ClientInfo

    def __init__(self, listener: ListenerState) -> None:
        super().__init__(listener.runtime)
        self.listener = listener
        self.active_at = self.clock()
        self.served = False
        """Whether the connection has carried a request."""
        self.eof_at = 0.0
        """When the client half-closed, or 0."""
        self.closing_at = 0.0
        """When we began to close, or 0."""

    def sweep(self, now: float) -> None:
        """Apply the timeouts."""
        raise NotImplementedError

    def abandon(self, now: float) -> None:
        """Tell the receivers of all open streams that the client is gone."""
        raise NotImplementedError

    def connection_lost(self, exc: Exception | None) -> None:
        now = self.clock()
        self.listener.connections.discard(self)
        self.runtime.note_stall(self, stalled=False)
        self.closing_at = self.closing_at or now
        self.abandon(now)
        while self.client.auth_connections:
            self.client.auth_connections.popitem()[1].close()
        self.runtime.forget(self)
        self.listener.on_connection_closed()

    def close(self, now: float, linger: bool = False) -> None:
        """Close once everything has been written.

        Closing a socket that has unread bytes sends a reset, which can destroy a response that the client has not read
        yet. With `linger`, we only half-close, and discard input until the client closes too (RFC 9112, 9.6).
        """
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
        """Reset the connection. To an HTTP/1.0 client, a plain close would look like the end of a complete body."""
        now = self.clock()
        self.closing_at = self.closing_at or now
        with contextlib.suppress(OSError, AttributeError, ValueError):
            self.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self.transport.abort()
        self.abandon(now)

    def sweep_closing(self, now: float) -> bool:
        """Time out a connection that is still sending its last response, or lingering. False if it is doing neither."""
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
        """How long the connection may stay open without a request."""
        if not (self.served or self.listener.for_peers):
            return min(self.runtime.timeouts.header_s, self.listener.closed_at + FIRST_REQUEST_GRACE_S - self.active_at)
        if self.listener.keepalive_off:
            return STOP_GRACE_S if self.runtime.stopping else SHORT_KEEPALIVE_S
        return RELAY_KEEPALIVE_S if self.listener.for_peers else self.runtime.timeouts.keepalive_s

    def _flushing(self) -> bool:
        """Whether bytes that we wrote are still waiting for room in the socket."""
        if self.transport.get_write_buffer_size():
            return True
        sock = self.transport.get_extra_info("socket") if self.closing_at and self.client.tls else None
        if sock is None or sock.fileno() < 0:
            return False
        # A TLS transport does not count the bytes buffered by the TCP transport below it. A writable socket means none.
        poller = select.poll()
        poller.register(sock.fileno(), select.POLLOUT)
        return not poller.poll(0)
