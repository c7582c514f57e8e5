"""Accepts the connections of users or of peer sites on one address, within the limit on file descriptors.

Every connection starts as an `Http1Server`, and is replaced by an `Http2Server` if it opens with the HTTP/2 preface.
That covers both ALPN and prior knowledge (RFC 9113, 3.2 to 3.4).

There are two ways to accept. The event loop's own server is the fastest, and is used for plain TCP. But it cannot leave
clients waiting in the kernel's backlog, read a PROXY header, or show a TLS handshake in progress. As soon as one of
these is needed, the listener calls `accept` itself, and does so from then on.
"""

import asyncio
import logging
import math
import socket
import ssl
from collections.abc import Callable
from functools import partial
from typing import Any

from node.config.fields import HostPort
from node.dataplane.builtin.faults import OUT_OF_FILES
from node.dataplane.builtin.http.connection import ListenerState, Runtime
from node.dataplane.builtin.http.http1.server import Http1Server
from node.dataplane.builtin.http.http2.server import Http2Server
from node.dataplane.builtin.http.proxy_protocol import Endpoints, read_proxy_header, socket_endpoints
from node.dataplane.builtin.http.streams import Handler
from node.process.event_loop import off_loop
from node.process.sockets import bound_sockets

log = logging.getLogger("nearload")

BACKLOG = 4096  # connections that may wait in the kernel to be accepted
ACCEPT_BATCH = 64  # connections accepted in one turn of the event loop
SWEEP_SLICE = 1000  # connections swept in one turn of the event loop
USERS_SHARE = 7 / 8  # of the file descriptors; the rest are kept for peers and for connections to next hops
NEW_CLIENT_S = 1.0  # how long a descriptor is set aside for a new client's connection to the next hop
WARN_EVERY_S = 60.0  # the least time between two warnings about bad PROXY headers
NEVER_S = 1e9  # disables the TLS layer's own timers, since the sweep applies every timeout


class Listener:
    """A listening address and its connections. A reload may set `tls` and `http2`, which apply to new connections."""

    def __init__(self, runtime: Runtime, handler: Handler, *, for_peers: bool, http2: bool) -> None:
        self.http2 = http2
        self.tls: ssl.SSLContext | None = None
        self._is_balancer: Callable[[bytes], bool] | None = None
        self._runtime = runtime
        self._state = ListenerState(runtime, handler, for_peers, self._resume)
        self.connections = self._state.connections
        self._sockets: list[socket.socket] = []
        self._servers: list[asyncio.Server] = []
        self._opening: dict[asyncio.Task[None], float] = {}
        """The connections that are still sending a PROXY header or in their TLS handshake, and when each began."""
        self._warned_at = -math.inf

    @property
    def is_empty(self) -> bool:
        return not (self.connections or self._opening)

    async def open(self, address: HostPort, tls: ssl.SSLContext | None) -> None:
        """Bind the address and start accepting. Raises OSError."""
        self.tls = tls
        self._loop = asyncio.get_running_loop()
        self._sockets = bound_sockets(address) if address.ip else await off_loop(partial(bound_sockets, address))
        for sock in self._sockets:
            sock.setblocking(False)
            sock.listen(BACKLOG)
        if tls is None and self._is_balancer is None:
            for sock in self._sockets:
                server = await self._loop.create_server(self._protocol_factory, sock=sock.dup(), backlog=BACKLOG)
                self._servers.append(server)
        else:
            self._add_readers()

    def expect_proxy_header(self, is_balancer: Callable[[bytes], bool] | None) -> None:
        """Require a PROXY header, from an address that `is_balancer` accepts. None turns the requirement off."""
        self._is_balancer = is_balancer
        if is_balancer is not None:
            self._accept_manually()

    def close(self) -> None:
        """Stop listening. Open connections stay, and those in the kernel's backlog are accepted first, not reset."""
        self._accept_manually()
        for sock in self._sockets:
            self._accept(sock, BACKLOG)
        for sock in self._sockets:
            self._loop.remove_reader(sock.fileno())
            sock.close()
        self._sockets = []
        self._state.keepalive_off = True
        self._state.closed_at = self._runtime.clock()

    async def abort(self) -> None:
        """Reset every connection that is still open."""
        await asyncio.sleep(0)  # a task that is cancelled before it starts would leave its socket open
        for task in self._opening:
            task.cancel()
        await asyncio.gather(*self._opening, return_exceptions=True)
        for connection in list(self.connections):
            connection.abort()

    async def sweep(self, now: float) -> None:
        """Apply the timeouts of every connection, and resume accepting if descriptors have become free."""
        runtime = self._runtime
        for task, accepted_at in self._opening.items():
            if now - accepted_at > runtime.timeouts.header_s:
                task.cancel()
        runtime.new_clients = {each: since for each, since in runtime.new_clients.items() if now - since < NEW_CLIENT_S}
        if self._state.keepalive_off and self._sockets:
            runtime.short_of_files_at = now
        connections = list(self.connections)
        for start in range(0, len(connections), SWEEP_SLICE):
            for connection in connections[start : start + SWEEP_SLICE]:
                if connection in self.connections:
                    connection.sweep(now)
            await asyncio.sleep(0)
        self._resume()

    def _has_spare_files(self) -> bool:
        runtime = self._runtime
        share = 1 if self._state.for_peers else USERS_SHARE
        return len(runtime.sockets) + len(runtime.new_clients) < share * runtime.max_sockets

    def _protocol_factory(self) -> Http1Server:
        """Called by the event loop's server for each connection that it has accepted."""
        if not self._has_spare_files():
            self._loop.call_soon(self._accept_manually)
        return self._connection(None)

    def _connection(self, endpoints: Endpoints | None) -> Http1Server:
        return Http1Server(self._state, endpoints, self._switch_to_http2 if self.http2 else None)

    def _accept_manually(self) -> None:
        """Switch from the event loop's servers to our own `_accept`. They hold duplicates, so our sockets stay open."""
        if self._servers:
            while self._servers:
                self._servers.pop().close()
            self._add_readers()

    def _add_readers(self) -> None:
        for sock in self._sockets:
            self._loop.add_reader(sock.fileno(), self._accept, sock)

    def _accept(self, listening: socket.socket, most: int = ACCEPT_BATCH) -> None:
        runtime = self._runtime
        now = runtime.clock()
        if not self._has_spare_files():
            self._pause()
            return
        for _ in range(most):
            try:
                sock, remote = listening.accept()
            except OSError as error:
                if error.errno in OUT_OF_FILES:
                    self._pause()
                return
            task = self._loop.create_task(self._open(sock, remote))
            self._opening[task] = math.inf  # no timeout until the task runs, since only then can it close its socket
            runtime.new_clients[task] = now
            runtime.sockets.add(task)
            if not self._has_spare_files():
                return

    def _pause(self) -> None:
        """Leave new clients in the backlog, and turn keep-alive off so that open connections free their descriptors."""
        self._state.keepalive_off = True
        for sock in self._sockets:
            self._loop.remove_reader(sock.fileno())

    def _resume(self) -> None:
        if self._state.keepalive_off and self._sockets and self._has_spare_files():
            self._state.keepalive_off = False
            self._add_readers()

    async def _open(self, sock: socket.socket, remote: tuple[Any, ...]) -> None:
        """Read the PROXY header and do the TLS handshake, where they apply, and then start HTTP on the socket."""
        task = asyncio.current_task()
        assert task is not None
        self._opening[task] = self._runtime.clock()
        try:
            connection = self._connection(await self._read_endpoints(sock, remote))
            never = NEVER_S if self.tls else None
            await self._loop.connect_accepted_socket(
                lambda: connection, sock, ssl=self.tls, ssl_handshake_timeout=never, ssl_shutdown_timeout=never
            )
        except OSError:
            pass  # the client left, or failed its handshake
        finally:
            del self._opening[task]
            self._runtime.forget(task)

    async def _read_endpoints(self, sock: socket.socket, remote: tuple[Any, ...]) -> Endpoints:
        """The endpoints from the PROXY header if one is expected, or else the socket's. A failure closes the socket."""
        try:
            sock.setblocking(False)
            endpoints = socket_endpoints(remote, sock.getsockname())
            if self._is_balancer is None:
                return endpoints
            if not self._is_balancer(endpoints.client.host.encode()):
                raise ValueError("it is not in trusted_proxies")
            return await read_proxy_header(sock) or endpoints
        except ValueError as error:
            sock.close()
            if (now := self._runtime.clock()) - self._warned_at >= WARN_EVERY_S:
                self._warned_at = now
                log.warning("proxy_protocol: a connection from %s was closed, because %s", endpoints.client.host, error)
            raise ConnectionAbortedError from None
        except BaseException:
            sock.close()
            raise

    def _switch_to_http2(self, old: Http1Server, received: bytes, now: float) -> None:
        """Hand the transport to an HTTP/2 server, with the bytes that the HTTP/1 server has received so far."""
        new = Http2Server(self._state, old.transport, old.client)
        old.transport.set_protocol(new)
        self.connections.remove(old)
        self.connections.add(new)
        self._runtime.forget(old)
        self._runtime.sockets.add(new)
        new.receive(received, now)
