"""Reaching one backend or peer: resolving its name, and trying each of its addresses."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from typing import TypeVar

from node.config.fields import HostPort
from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection import Clock
from node.dataplane.builtin.http.http1.client import Http1Client
from node.dataplane.builtin.http.http2.client import Http2Client
from node.dataplane.builtin.upstream.tasks import Tasks

RESOLVE_EVERY_S = 2.0
Dialled = TypeVar("Dialled", Http1Client, Http2Client)


async def resolve(host: str) -> list[str]:
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


class Dialer:
    def __init__(
        self, address: HostPort, tls: Callable[[], ssl.SSLContext] | None, server_name: str, tasks: Tasks, clock: Clock
    ) -> None:
        self.address = address
        self.last_error = ""
        self._tls = tls
        self._server_name = server_name
        self._tasks = tasks
        self._clock = clock
        self._named = address.ip is None
        self.can_change = self._named or tls is not None
        """A connection can cease to be current."""
        self._ips = [] if self._named else [address.host]
        self._resolved_at = -RESOLVE_EVERY_S
        self._resolving: asyncio.Task[None] | None = None

    def is_current(self, connection: Http1Client | Http2Client) -> bool:
        """Whether a dial could give this connection now. Addresses move, and certificates are renewed."""
        ip, context = connection.origin
        return ip in self._ips and (self._tls is None or context is self._tls())

    def sweep(self, used_at: float, now: float) -> None:
        if self._named and used_at > self._resolved_at and now - self._resolved_at > RESOLVE_EVERY_S:
            self._look_up()

    async def dial(self, make: Callable[[], Dialled], timeout_s: float) -> Dialled:
        """Raises FaultError."""
        deadline = self._clock() + timeout_s
        if self._named and (not self._ips or self._clock() - self._resolved_at > RESOLVE_EVERY_S):
            # A slow resolver must not use up the time of a dial to an address that is already known.
            await asyncio.wait([self._look_up()], timeout=timeout_s / 4 if self._ips else timeout_s)
        fault = Fault.DNS
        ips = list(self._ips)
        for index, ip in enumerate(ips):
            try:
                async with asyncio.timeout((deadline - self._clock()) / (len(ips) - index)):
                    return await self._dial_ip(make(), ip)
            except (OSError, FaultError) as error:
                fault = _fault_of(error)
                self.last_error = str(error) or fault.details
                self._ips.sort(key=ip.__eq__)  # the next dial starts with another address
        self._resolved_at = -RESOLVE_EVERY_S
        raise FaultError(fault)

    async def _dial_ip(self, connection: Dialled, ip: str) -> Dialled:
        context = self._tls() if self._tls else None
        connection.origin = ip, context
        transport, _ = await asyncio.get_running_loop().create_connection(
            lambda: connection,
            ip,
            self.address.port,
            ssl=context,
            server_hostname=self._server_name if context else None,
        )
        try:
            await connection.handshake()
        except BaseException:
            transport.abort()
            raise
        return connection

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
        self._resolved_at = self._clock()


def _fault_of(error: OSError | FaultError) -> Fault:
    if isinstance(error, FaultError):
        return error.fault
    if isinstance(error, ssl.SSLCertVerificationError):
        return Fault.CERTIFICATE
    if isinstance(error, ssl.SSLError):
        return Fault.TLS
    return Fault.CONNECT_TIMEOUT if isinstance(error, TimeoutError) else Fault.UNREACHABLE
