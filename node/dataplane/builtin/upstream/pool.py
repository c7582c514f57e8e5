"""Keep-alive connection pools. Each backend and each peer has its own.

`proxy/attempt.py` first calls `take`, which returns a stream on an open connection if there is one. Otherwise it calls
`wait`, and joins a FIFO queue. A dial belongs to no particular waiter: the first in the queue gets whichever connection
comes first, a new one or one that another request has released.

A `Reservation` takes one connection out of its pool for a single client.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection import Runtime
from node.dataplane.builtin.http.connection_auth import auth_continues
from node.dataplane.builtin.http.http1.client import Http1Client
from node.dataplane.builtin.http.http2.client import Http2Client
from node.dataplane.builtin.http.streams import Upstream
from node.dataplane.builtin.upstream.dialer import Dialer
from node.process.event_loop import Tasks

MAX_IDLE_CONNECTIONS = 1024
# Concurrent dials of one pool. A thousand TLS handshakes side by side would all time out together, so a burst starts
# with INITIAL_DIALS, and each success allows one more, up to MAX_DIALS.
INITIAL_DIALS = 8
MAX_DIALS = 32
MAX_IDLE_S = 50.0  # below a peer's own keep-alive timeout, so that this end closes first
SHORT_OF_FILES_IDLE_S = 1.0  # replaces MAX_IDLE_S while the process is short of file descriptors
FILES_RETRY_S = 0.1  # between dials that fail for lack of a file descriptor


class PoolWaiter(Protocol):
    """A request that waits for a connection."""

    def connected(self, stream: Upstream, now: float) -> None:
        """Take the stream. The request must be sent on it before this call returns."""

    def upstream_failed(self, fault: Fault, now: float) -> None: ...


class Pool:
    """The queue of waiters and the dialling, which HTTP/1 and HTTP/2 share. Subclasses hold the connections."""

    def __init__(self, dialer: Dialer, runtime: Runtime, tasks: Tasks) -> None:
        self.dialer = dialer
        self.runtime = runtime
        self._tasks = tasks
        self._waiting: OrderedDict[PoolWaiter, bool] = OrderedDict()
        """The waiters in order of arrival. The value is True for one that must not get a reused connection."""
        self._dials = 0
        self._burst_successes = 0
        """Dials that have succeeded since one last left the queue empty."""
        self._used_at = 0.0
        """When a connection was last opened or released, which shows that the next hop was alive."""
        self._waiting_since = 0.0
        self._closed = False

    def take(self, idle_after: float) -> Upstream | None:
        """Return a stream on an open connection, if any. An idle one must have become idle after `idle_after`."""
        raise NotImplementedError

    def wait(self, waiter: PoolWaiter, needs_new: bool, timeout_s: float) -> None:
        """Queue the waiter and dial. This ends later in `waiter.connected` or `waiter.upstream_failed`."""
        if not self._waiting:
            self._waiting_since = self.runtime.clock()
        self._waiting[waiter] = needs_new
        self._dial_for(len(self._waiting), timeout_s)

    def stop_waiting(self, waiter: PoolWaiter) -> None:
        self._waiting.pop(waiter, None)

    async def dial_unpooled(self, timeout_s: float) -> Http1Client | Http2Client:
        """Open a connection that never enters the pool, for a health check or a probe. Raises FaultError."""
        raise NotImplementedError

    def sweep(self, now: float) -> None:
        """Close the connections that have been idle for too long, or whose address or certificate is outdated."""
        self.dialer.sweep(self._used_at, now)
        idle_s = SHORT_OF_FILES_IDLE_S if now - self.runtime.short_of_files_at < SHORT_OF_FILES_IDLE_S else MAX_IDLE_S
        self._close_idle(lambda idle: now - idle.idle_since >= idle_s)

    def close(self) -> None:
        """Close the idle connections now, and those in use when they are released."""
        self._closed = True
        self._close_idle(lambda _: True)

    def _close_idle(self, unwanted: Callable[[Http1Client | Http2Client], bool]) -> None:
        """Close the idle connections that are unwanted or no longer current."""
        raise NotImplementedError

    async def _add_connection(self, timeout_s: float) -> None:
        """Dial one connection, and offer it to the waiters. Raises FaultError."""
        raise NotImplementedError

    def _dial_for(self, wanted: int, timeout_s: float) -> None:
        """Start dials until `wanted` are under way, or as many as are allowed at once."""
        while self._dials < min(wanted, INITIAL_DIALS + self._burst_successes, MAX_DIALS):
            self._dials += 1
            self._tasks.spawn(self._connect(timeout_s))

    async def _connect(self, timeout_s: float) -> None:
        """Run one dial. Then either fail the waiters, or dial again for those that remain."""
        runtime = self.runtime
        started_at = runtime.clock()
        fault = await self._try_to_add(timeout_s)
        if fault is Fault.NO_FILES:
            runtime.short_of_files_at = started_at
            await asyncio.sleep(FILES_RETRY_S)
            gives_up = runtime.clock() - max(self._used_at, self._waiting_since) > runtime.timeouts.queue_s
        else:
            # If other connections served meanwhile, the next hop is busy rather than gone.
            gives_up = fault is not Fault.CONNECT_TIMEOUT or self._used_at <= started_at
        self._dials -= 1
        if fault is None:
            self._burst_successes = self._burst_successes + 1 if self._waiting else 0
        elif gives_up:
            self._fail_waiters(fault)
            return
        self._dial_for(len(self._waiting), timeout_s)

    async def _try_to_add(self, timeout_s: float) -> Fault | None:
        runtime = self.runtime
        dial = object()  # counts against the limit on sockets until the connection itself does
        if len(runtime.sockets) >= runtime.max_sockets:
            return Fault.NO_FILES
        runtime.sockets.add(dial)
        try:
            await self._add_connection(timeout_s)
        except FaultError as error:
            return error.fault
        finally:
            runtime.forget(dial)
        return None

    def _fail_waiters(self, fault: Fault) -> None:
        """Fail all but one waiter for each dial still under way. New dials for the rest would only fail in turn."""
        for waiter in list(self._waiting)[: max(0, len(self._waiting) - self._dials)]:
            if self._waiting.pop(waiter, None) is not None:
                waiter.upstream_failed(fault, self.runtime.clock())

    def _refuse_new_connection(self, why: str) -> FaultError:
        self.dialer.last_error = why
        return FaultError(Fault.UNREACHABLE)


class Http1Pool(Pool):
    """Each connection carries one request at a time. The one released last is reused first."""

    def __init__(self, dialer: Dialer, runtime: Runtime, tasks: Tasks, to_peer: bool = False) -> None:
        super().__init__(dialer, runtime, tasks)
        self._to_peer = to_peer
        self._idle: list[Http1Client] = []

    def take(self, idle_after: float) -> Http1Client | None:
        while self._idle:
            connection = self._idle.pop()
            if connection.idle_since > idle_after and not connection.transport.is_closing():
                return connection
            connection.close()
        return None

    def keep_one_spare(self, timeout_s: float) -> None:
        """Dial ahead if no connection is idle, so that the next relay need not wait for long-distance handshakes."""
        if not self._idle:
            self._dial_for(1, timeout_s)

    async def dial_unpooled(self, timeout_s: float) -> Http1Client:
        return await self.dialer.dial(lambda: Http1Client(self.runtime, lambda *_: None, self._to_peer), timeout_s)

    async def _add_connection(self, timeout_s: float) -> None:
        connection = await self.dialer.dial(lambda: Http1Client(self.runtime, self._release, self._to_peer), timeout_s)
        if connection.transport.is_closing():
            raise self._refuse_new_connection("it closes new connections at once")
        self._used_at = now = self.runtime.clock()
        if self._waiting:
            self._waiting.popitem(last=False)[0].connected(connection, now)
        elif self._to_peer:
            self._release(connection, now)
        else:
            connection.close()  # a backend's worker may block on an unused connection, and serve nobody else

    def _release(self, connection: Http1Client, now: float) -> None:
        """Take back a connection that is free: give it to the first waiter, keep it idle, or close it."""
        self._used_at = connection.idle_since = now
        connection.reused = True
        if self.dialer.can_change and not self.dialer.is_current(connection):
            connection.close()
        elif self._waiting and not next(iter(self._waiting.values())):
            self._waiting.popitem(last=False)[0].connected(connection, now)
        elif self._closed or len(self._idle) >= MAX_IDLE_CONNECTIONS:
            connection.close()
        else:
            self._idle.append(connection)

    def _close_idle(self, unwanted: Callable[[Http1Client], bool]) -> None:
        connections, self._idle = self._idle, []
        for connection in connections:
            if unwanted(connection) or not self.dialer.is_current(connection):
                connection.close()
            else:
                self._idle.append(connection)


class Http2Pool(Pool):
    """One connection carries all streams, and another is dialled when it is full."""

    def __init__(self, dialer: Dialer, runtime: Runtime, tasks: Tasks) -> None:
        super().__init__(dialer, runtime, tasks)
        self._connections: list[Http2Client] = []

    def take(self, idle_after: float) -> Upstream | None:
        """`idle_after` is ignored: a backend that closes with GOAWAY says which streams are safe to retry."""
        for connection in self._connections:
            if connection.has_room:
                return connection.open_stream()
        return None

    async def dial_unpooled(self, timeout_s: float) -> Http2Client:
        return await self.dialer.dial(lambda: Http2Client(self.runtime, lambda *_: None), timeout_s)

    def _dial_for(self, wanted: int, timeout_s: float) -> None:
        super()._dial_for(min(wanted, 1), timeout_s)

    async def _add_connection(self, timeout_s: float) -> None:
        connection = await self.dialer.dial(lambda: Http2Client(self.runtime, self._release), timeout_s)
        if not (connection.has_room or connection.h2.highest_outbound_stream_id):
            connection.close()
            raise self._refuse_new_connection("it takes no stream on a new connection")
        if not (self._waiting or connection.h2.highest_outbound_stream_id):
            connection.close()
            return
        self._connections.append(connection)
        connection.idle_since = now = self.runtime.clock()
        self._release(connection, now)

    def _release(self, connection: Http2Client, now: float) -> None:
        """Called when a connection may have room for more streams."""
        self._used_at = now
        while self._waiting and connection.has_room:
            self._waiting.popitem(last=False)[0].connected(connection.open_stream(), now)
        if self._closed:
            connection.retire(now)

    def _close_idle(self, unwanted: Callable[[Http2Client], bool]) -> None:
        for connection in self._connections:
            if (unwanted(connection) and not connection.streams) or not self.dialer.is_current(connection):
                connection.retire(self.runtime.clock())
        self._connections = [connection for connection in self._connections if not connection.retired]


class Reservation:
    """Holds a connection for one client, and never returns it to its pool.

    NTLM and Negotiate authenticate a connection and not a request, so any later request on that connection would run
    as the same user. `proxy/placement.py` decides which requests belong to a reservation.
    """

    def __init__(self, outlives_handshake: bool) -> None:
        self.outlives_handshake = outlives_handshake
        """If False, the connection is kept only between the steps of the authentication handshake."""
        self.pool: Pool | None = None
        """The pool that the connection came from."""
        self._idle: Http1Client | None = None
        self._closed = False

    @property
    def is_ready(self) -> bool:
        """Whether the reserved connection is open and free for a request."""
        return self._idle is not None and not self._idle.transport.is_closing()

    def take(self, pool: Pool) -> Upstream | None:
        """Return the reserved connection if it is ready and came from `pool`. Otherwise close it and return None."""
        if pool is not self.pool or not self.is_ready:
            self._close_idle()
        self.pool = pool
        connection, self._idle = self._idle, None
        return connection

    def adopt(self, stream: Upstream) -> None:
        """Make the stream's connection come back here when it is released. Call this before sending the request."""
        if isinstance(stream, Http1Client):
            stream.reserve(self._release)

    def close(self) -> None:
        """Close the connection now or, if it is in use, when it is released."""
        self._closed = True
        self._close_idle()

    def _release(self, connection: Http1Client, now: float) -> None:
        self._close_idle()
        if self._closed or not (self.outlives_handshake or auth_continues(connection.response)):
            connection.close()
        else:
            connection.reused = True
            self._idle = connection

    def _close_idle(self) -> None:
        if self._idle is not None:
            self._idle.close()
            self._idle = None
