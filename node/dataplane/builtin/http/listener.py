"""A listening address. Each connection starts as HTTP/1, and becomes HTTP/2 if it opens with that version's preface.

The event loop's own server accepts at the least cost. But it cannot leave clients waiting in the kernel's backlog, read
a PROXY header, or tell of a handshake in progress. From the moment that one of these is needed, the listener accepts.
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

BACKLOG = 4096
ACCEPT_BATCH = 64  # connections accepted in one turn of the event loop
SWEEP_SLICE = 1000  # connections looked at between two turns of the event loop
USERS_SHARE = 7 / 8  # of the files, beyond which only peers are accepted and next hops dialled
NEW_CLIENT_S = 1.0  # for this long, a file is set aside for a new connection's next hop
WARN_EVERY_S = 60.0
NEVER_S = 1e9  # for the timers of the TLS layer, since the sweep applies every timeout


class Listener:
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
        """The connections that are still in their PROXY header or handshake, with when each was accepted."""
        self._warned_at = -math.inf

    @property
    def is_empty(self) -> bool:
        return not (self.connections or self._opening)

    async def open(self, address: HostPort, tls: ssl.SSLContext | None) -> None:
        """Raises OSError."""
        self.tls = tls
        self._loop = asyncio.get_running_loop()
        self._sockets = bound_sockets(address) if address.ip else await off_loop(partial(bound_sockets, address))
        for sock in self._sockets:
            sock.setblocking(False)
            sock.listen(BACKLOG)
        if tls is None and self._is_balancer is None:
            for sock in self._sockets:
                self._servers.append(
                    await self._loop.create_server(self._accept_for_loop, sock=sock.dup(), backlog=BACKLOG)
                )
        else:
            self._add_readers()

    def expect_proxy_header(self, is_balancer: Callable[[bytes], bool] | None) -> None:
        """Unless it is None, each connection must come from an address that it accepts, and start with a header."""
        self._is_balancer = is_balancer
        if is_balancer is not None:
            self._accept_manually()

    def close(self) -> None:
        """Accept no more. Open connections stay, and so do those that the kernel has already taken."""
        self._accept_manually()
        for sock in self._sockets:
            self._accept(sock, BACKLOG)
        for sock in self._sockets:
            self._loop.remove_reader(sock.fileno())
            sock.close()
        self._sockets = []
        self._state.keepalive_off, self._state.closed_at = True, self._runtime.clock()

    async def abort(self) -> None:
        await asyncio.sleep(0)  # a task that has not begun would leave its socket open
        for task in self._opening:
            task.cancel()
        await asyncio.gather(*self._opening, return_exceptions=True)
        for connection in list(self.connections):
            connection.abort()

    async def sweep(self, now: float) -> None:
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

    def _accept_for_loop(self) -> Http1Server:
        if not self._has_spare_files():
            self._loop.call_soon(self._accept_manually)
        return self._connection(None)

    def _connection(self, endpoints: Endpoints | None) -> Http1Server:
        return Http1Server(self._state, endpoints, self._switch_to_http2 if self.http2 else None)

    def _accept_manually(self) -> None:
        if self._servers:
            while self._servers:
                self._servers.pop().close()
            self._add_readers()

    def _add_readers(self) -> None:
        for sock in self._sockets:
            self._loop.add_reader(sock.fileno(), self._accept, sock)

    def _accept(self, listening: socket.socket, most: int = ACCEPT_BATCH) -> None:
        runtime, now = self._runtime, self._runtime.clock()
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
            self._opening[task], runtime.new_clients[task] = math.inf, now
            runtime.sockets.add(task)
            if not self._has_spare_files():
                return

    def _pause(self) -> None:
        """Clients wait in the backlog, and the open connections make way for them."""
        self._state.keepalive_off = True
        for sock in self._sockets:
            self._loop.remove_reader(sock.fileno())

    def _resume(self) -> None:
        if self._state.keepalive_off and self._sockets and self._has_spare_files():
            self._state.keepalive_off = False
            self._add_readers()

    async def _open(self, sock: socket.socket, remote: tuple[Any, ...]) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._opening[task] = self._runtime.clock()  # only once it runs can it be cancelled and still clean up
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
        """Unless it returns, it closes the socket. Raises OSError."""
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
            self._warn(f"proxy_protocol: a connection from {endpoints.client.host} was closed, because {error}")
            raise ConnectionAbortedError from None
        except BaseException:
            sock.close()
            raise

    def _warn(self, text: str) -> None:
        if (now := self._runtime.clock()) - self._warned_at >= WARN_EVERY_S:
            self._warned_at = now
            log.warning("%s", text)

    def _switch_to_http2(self, old: Http1Server, received: bytes, now: float) -> None:
        new = Http2Server(self._state, old.transport, old.client)
        old.transport.set_protocol(new)
        self.connections.remove(old)
        self.connections.add(new)
        self._runtime.forget(old)
        self._runtime.sockets.add(new)
        new.receive(received, now)
