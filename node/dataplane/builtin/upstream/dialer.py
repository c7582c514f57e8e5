"""Opens connections to one backend or peer for its pool: DNS, TCP or a Unix socket, TLS and the HTTP handshake.

The TLS contexts for `https://` backends are made here too. Those for peers come from `node/tls/credentials.py`.
"""

import asyncio
import math
import ssl
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from node.config import http
from node.config.fields import HostPort
from node.dataplane.builtin.faults import OUT_OF_FILES, Fault, FaultError
from node.dataplane.builtin.http.connection import Clock
from node.dataplane.builtin.http.http1.client import Http1Client
from node.dataplane.builtin.http.http2.client import Http2Client
from node.dataplane.resolver import ResolvedName
from node.errors import UserError
from node.process.event_loop import Tasks

FULL_BACKLOG_RETRY_S = 0.02  # between tries to connect to a Unix socket whose backlog is full
Dialled = TypeVar("Dialled", Http1Client, Http2Client)


class Dialer:
    """Connects to one next hop, trying its addresses in turn.

    `tls` returns the current context, which changes when certificates are renewed. By default the dialer resolves the
    host itself and may use any of its addresses. A backend stands for only some of a name's addresses, so it passes
    `addresses`: the name, and the list to dial, which `Backends` keeps current.
    """

    def __init__(
        self,
        address: HostPort,
        tls: Callable[[], ssl.SSLContext] | None,
        server_name: str,
        tasks: Tasks,
        clock: Clock,
        addresses: tuple[ResolvedName, list[str]] | None = None,
    ) -> None:
        self.address = address
        self.server_name = server_name
        self.last_error = ""
        """Why the latest failed dial failed, for warnings."""
        self._tls = tls
        self._clock = clock
        self._name = addresses[0] if addresses else ResolvedName(address, tasks, clock)
        self._ips = addresses[1] if addresses else self._name.ips
        self.can_change = not self._name.is_fixed or tls is not None
        """False if `is_current` is always true, which lets the pool skip that call for each request."""

    def is_current(self, connection: Http1Client | Http2Client) -> bool:
        """Whether the connection's address and TLS context are still ones that a new dial would use."""
        ip, context = connection.origin
        return ip in self._ips and (self._tls is None or context is self._tls())

    def sweep(self, used_at: float, now: float) -> None:
        """Resolve the name again when that is due, but only if the pool has been used since the last lookup."""
        if used_at > self._name.resolved_at:
            self._name.refresh(now)

    async def dial(self, make: Callable[[], Dialled], timeout_s: float) -> Dialled:
        """Connect a client made by `make`. The untried addresses share the time left equally. Raises FaultError."""
        name, deadline = self._name, self._clock() + timeout_s
        await name.fresh(timeout_s)
        fault, tried = Fault.DNS, set[str]()
        while untried := [ip for ip in self._ips if ip not in tried]:
            ip = untried[0]
            tried.add(ip)
            try:
                async with asyncio.timeout((deadline - self._clock()) / len(untried)):
                    connection = await self._dial_ip(make(), ip)
            except (OSError, FaultError) as error:
                if (fault := _fault_of(error)) is Fault.NO_FILES:
                    raise FaultError(fault) from None
                self.last_error = str(error) or fault.details
                name.note_dial(ip, succeeded=False)
                self._ips.sort(key=ip.__eq__)  # moves it last, so that the next dial starts with another address
            else:
                name.note_dial(ip, succeeded=True)
                return connection
        if not tried:
            self.last_error = name.error or "its name has not been resolved yet"
        name.resolved_at = -math.inf  # the host may have moved, so the next dial resolves it again
        raise FaultError(fault)

    async def _dial_ip(self, connection: Dialled, ip: str) -> Dialled:
        context = self._tls() if self._tls else None
        connection.origin = ip, context
        loop = asyncio.get_running_loop()
        if self._name.path is None:
            hostname = self.server_name if context else None
            await loop.create_connection(
                lambda: connection, ip, self.address.port, ssl=context, server_hostname=hostname
            )
        else:
            await _connect_unix(connection, self._name.path)
        try:
            await connection.handshake()
        except BaseException:
            connection.transport.abort()
            raise
        return connection


async def _connect_unix(connection: asyncio.BaseProtocol, path: str) -> None:
    """Connect, retrying while the server's backlog is full. TCP would wait there, but a Unix socket fails at once."""
    while True:
        try:
            await asyncio.get_running_loop().create_unix_connection(lambda: connection, path)
            return
        except BlockingIOError:
            await asyncio.sleep(FULL_BACKLOG_RETRY_S)


def _fault_of(error: OSError | FaultError) -> Fault:
    if isinstance(error, FaultError):
        return error.fault
    if isinstance(error, ssl.SSLCertVerificationError):
        return Fault.CERTIFICATE
    if isinstance(error, ssl.SSLError):
        return Fault.TLS
    if error.errno in OUT_OF_FILES:
        return Fault.NO_FILES
    return Fault.CONNECT_TIMEOUT if isinstance(error, TimeoutError) else Fault.UNREACHABLE


class BackendContexts(NamedTuple):
    """TLS contexts for backends. ALPN is set on a context and not on a connection, so each HTTP version has its own."""

    http1: ssl.SSLContext
    http2: ssl.SSLContext | None


def backend_contexts(settings: http.BackendConfig) -> BackendContexts | None:
    """Load the contexts, or return None if the settings need no TLS. Raises UserError if `backend.ca` is unusable."""
    if not settings.ca and not any(http.BackendUrl.parse(url).tls for url in settings.urls):
        return None
    return BackendContexts(_context(settings, "http/1.1"), _context(settings, "h2") if settings.is_http2 else None)


def _context(settings: http.BackendConfig, protocol: str) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca)
    except OSError as error:
        raise UserError(f"backend.ca: cannot load certificates from {settings.ca}: {error.strerror}") from None
    # Accept the same CAs on every Python. By default 3.13 refuses a CA without a key usage, as `openssl req -x509`
    # makes it, and earlier versions refuse an intermediate CA as the trust anchor.
    context.verify_flags = context.verify_flags & ~ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    context.set_alpn_protocols([protocol])
    return context
