"""Connections to one backend or peer: resolving its name, dialling, and keeping them alive between requests."""

import asyncio
import os
import socket
import ssl
from collections import OrderedDict
from collections.abc import Callable, Coroutine
from time import perf_counter
from typing import TYPE_CHECKING, TypeVar

from node.config.fields import HostPort
from node.dataplane.builtin.buffers import Buffers, Stream
from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.heads import END_OF_HEAD, AnswerHead, check_unfinished_answer

if TYPE_CHECKING:
    from node.dataplane.builtin.attempt import Attempt

MAX_IDLE_CONNECTIONS = 1024
# A thousand TLS handshakes side by side would all run out of time together. So a burst starts with a few dials at
# once, and each one that succeeds allows one more.
FIRST_DIALS = 8
MAX_DIALS = 32
IDLE_S = 50.0  # below the time for which a peer keeps its end open
RESOLVE_EVERY_S = 2.0
FLUSH_S = 5.0
MAX_SALVAGED_BYTES = 65_536
MAX_CHECK_HEAD_BYTES = 65_536
Spoken = TypeVar("Spoken", bound=asyncio.BaseProtocol)


class Tasks:
    """The forwarder's background work, so that all of it ends when the forwarder stops."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.get_running_loop().create_task(work)
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    async def cancel(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)


class Connection(Stream):
    """Hands what happens on the socket to the attempt that is using it."""

    __slots__ = ("attempt", "context", "idle_since", "ip", "pool")

    def __init__(self, pool: "Pool", ip: str, buffers: Buffers) -> None:
        super().__init__(buffers)
        self.pool = pool
        self.ip = ip
        self.context = pool.tls() if pool.tls else None
        self.attempt: Attempt | None = None
        self.idle_since = 0.0

    def buffer_updated(self, nbytes: int) -> None:
        if self.attempt is None:
            self.close()  # nobody asked, so whatever follows could be taken for the next request's answer
        else:
            self.attempt.received(self.buffers.whole[:nbytes].tobytes())

    def eof_received(self) -> None:
        if self.attempt is not None:
            self.attempt.disconnected(clean=True)

    def connection_lost(self, exc: Exception | None) -> None:
        if self.attempt is not None and exc is not None and self.pool.tls is None:
            self._salvage(self.attempt)
        if self.attempt is not None:
            self.attempt.disconnected(clean=exc is None)

    def _salvage(self, attempt: "Attempt") -> None:
        """A backend that refuses an upload and closes makes our next write fail while its answer is still unread."""
        try:
            data = os.read(self.transport.get_extra_info("socket").fileno(), MAX_SALVAGED_BYTES)
        except (OSError, AttributeError):
            return
        if data:
            attempt.received(data)

    def pause_writing(self) -> None:
        self.blocked = True

    def resume_writing(self) -> None:
        self.blocked = False
        if self.attempt is not None:
            self.attempt.unblocked()

    def close(self) -> None:
        self.attempt = None
        self.unwritten = b""
        if not self.transport.is_closing():
            if self.transport.get_write_buffer_size():
                asyncio.get_running_loop().call_later(FLUSH_S, self.transport.abort)
            self.transport.close()


class _Check(asyncio.Protocol):
    """Waits for the status of one answer."""

    def __init__(self) -> None:
        self.status: asyncio.Future[int | Fault] = asyncio.get_running_loop().create_future()
        self._head = b""

    def data_received(self, data: bytes) -> None:
        if self.status.done():
            return
        self._head += data
        head, end, _ = self._head.partition(END_OF_HEAD)
        try:
            if end:
                self.status.set_result(AnswerHead(head + end, b"HEAD").status)
            else:
                check_unfinished_answer(head, MAX_CHECK_HEAD_BYTES)
        except FaultError as error:
            self.status.set_result(error.fault)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.status.done():
            self.status.set_result(Fault.CLOSED)


async def resolve(host: str) -> list[str]:
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


class Pool:
    def __init__(
        self,
        address: HostPort,
        tls: Callable[[], ssl.SSLContext] | None,
        server_name: str,
        tasks: Tasks,
        buffers: Buffers,
    ) -> None:
        self.address = address
        self.tls = tls
        self.idle: list[Connection] = []
        self.waiting: OrderedDict[Attempt, None] = OrderedDict()
        self.last_error = ""
        self._dials = 0
        self._burst_successes = 0
        self._server_name = server_name
        self._tasks = tasks
        self._buffers = buffers
        self._named = address.ip is None
        self._ips = [] if self._named else [address.host]
        self._resolved_at = -RESOLVE_EVERY_S
        self._resolving: asyncio.Task[None] | None = None
        self._used_at = 0.0
        self._closed = False

    def take(self, idle_after: float) -> Connection | None:
        """The connection that was used last, if it fell idle after the given time."""
        while self.idle:
            connection = self.idle.pop()
            if connection.idle_since > idle_after and not connection.transport.is_closing():
                return connection
            connection.close()
        return None

    def wait_for_connection(self, attempt: "Attempt", timeout_s: float) -> None:
        """Ends in `attempt.connected`, with a new connection or one that fell free first, or in `attempt.fail`."""
        self.waiting[attempt] = None
        self._dial_for(len(self.waiting), timeout_s)

    def warm(self, timeout_s: float) -> None:
        """Open a spare connection, so that the next request need not wait for handshakes over a long distance."""
        self._dial_for(1, timeout_s)

    def give_back(self, connection: Connection, now: float, used: bool = True) -> None:
        self._used_at = now
        connection.attempt = None
        if used and not self._current(connection):
            connection.close()
        elif self.waiting and not (used and next(iter(self.waiting)).request.fresh):
            self.waiting.popitem(last=False)[0].connected(connection, used, now)
        elif self._closed or len(self.idle) >= MAX_IDLE_CONNECTIONS:
            connection.close()
        else:
            connection.idle_since = now
            self.idle.append(connection)

    def _dial_for(self, wanted: int, timeout_s: float) -> None:
        while self._dials < min(wanted, FIRST_DIALS + self._burst_successes, MAX_DIALS):
            self._dials += 1
            self._tasks.spawn(self._connect(timeout_s))

    async def _connect(self, timeout_s: float) -> None:
        started_at = perf_counter()
        try:
            _, connection = await self._dial(lambda ip: Connection(self, ip, self._buffers), timeout_s)
            if connection.transport.is_closing():
                self.last_error = "it closes new connections at once"
                raise FaultError(Fault.UNREACHABLE)
        except FaultError as error:
            self._dials -= 1
            if error.fault is Fault.CONNECT_TIMEOUT and self._used_at > started_at:
                # Other connections served meanwhile, so the next hop is busy rather than gone.
                self._dial_for(len(self.waiting), timeout_s)
                return
            # Those that have no dial of their own would only meet the same end, one batch after another.
            for attempt in list(self.waiting)[: max(0, len(self.waiting) - self._dials)]:
                attempt.fail(error.fault)
        else:
            self._dials -= 1
            self.give_back(connection, perf_counter(), used=False)
            self._burst_successes = self._burst_successes + 1 if self.waiting else 0
            self._dial_for(len(self.waiting), timeout_s)

    async def ask(self, request: bytes, timeout_s: float) -> int | Fault:
        """The status of the answer to one request on a connection of its own, or why there is none."""
        deadline = perf_counter() + timeout_s
        try:
            transport, check = await self._dial(lambda _: _Check(), timeout_s)
        except FaultError as error:
            return error.fault
        try:
            if not transport.is_closing():
                transport.write(request)
            async with asyncio.timeout(deadline - perf_counter()):
                return await check.status
        except TimeoutError:
            return Fault.TIMEOUT
        finally:
            transport.abort()

    def sweep(self, now: float) -> None:
        if self._named and self._used_at > self._resolved_at and now - self._resolved_at > RESOLVE_EVERY_S:
            self._look_up()
        if self.idle:
            self._keep_idle(lambda idle: now - idle.idle_since < IDLE_S and self._current(idle))

    def close(self) -> None:
        """Connections in use are closed as they come back."""
        self._closed = True
        self._keep_idle(lambda _: False)

    def _current(self, connection: Connection) -> bool:
        """Whether a dial could give this connection now. Addresses move, and certificates are renewed."""
        return connection.ip in self._ips and (self.tls is None or connection.context is self.tls())

    def _keep_idle(self, wanted: Callable[[Connection], bool]) -> None:
        connections, self.idle = self.idle, []
        for connection in connections:
            if wanted(connection):
                self.idle.append(connection)
            else:
                connection.close()

    async def _dial(self, protocol: Callable[[str], Spoken], timeout_s: float) -> tuple[asyncio.Transport, Spoken]:
        deadline = perf_counter() + timeout_s
        if self._named and (not self._ips or perf_counter() - self._resolved_at > RESOLVE_EVERY_S):
            # A slow resolver must not use up the time of a dial to an address that is already known.
            await asyncio.wait([self._look_up()], timeout=timeout_s / 4 if self._ips else timeout_s)
        fault = Fault.DNS
        ips = list(self._ips)
        for index, ip in enumerate(ips):
            try:
                async with asyncio.timeout((deadline - perf_counter()) / (len(ips) - index)):
                    return await self._dial_ip(protocol(ip), ip)
            except OSError as error:
                fault = _fault_of(error)
                self.last_error = str(error) or fault.details
                self._ips.sort(key=ip.__eq__)  # the next dial starts with another address
        self._resolved_at = -RESOLVE_EVERY_S
        raise FaultError(fault)

    async def _dial_ip(self, protocol: Spoken, ip: str) -> tuple[asyncio.Transport, Spoken]:
        return await asyncio.get_running_loop().create_connection(
            lambda: protocol,
            ip,
            self.address.port,
            ssl=self.tls() if self.tls else None,
            server_hostname=self._server_name if self.tls else None,
        )

    def _look_up(self) -> asyncio.Task[None]:
        if self._resolving is None or self._resolving.done():
            self._resolving = self._tasks.spawn(self._resolve())
        return self._resolving

    async def _resolve(self) -> None:
        try:
            found = await resolve(self.address.host)
        except (OSError, UnicodeError) as error:
            self.last_error = str(error)  # the old addresses stay in use
        else:
            self._ips = [ip for ip in self._ips if ip in found] + [ip for ip in found if ip not in self._ips]
            self._keep_idle(self._current)
        self._resolved_at = perf_counter()


def _fault_of(error: OSError) -> Fault:
    if isinstance(error, ssl.SSLCertVerificationError):
        return Fault.CERTIFICATE
    if isinstance(error, ssl.SSLError):
        return Fault.TLS
    return Fault.CONNECT_TIMEOUT if isinstance(error, TimeoutError) else Fault.UNREACHABLE
