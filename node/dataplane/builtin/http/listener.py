"""A listening address. Each connection starts as HTTP/1, and becomes HTTP/2 if it opens with that version's preface."""

import asyncio
import ssl

from node.config.fields import HostPort
from node.dataplane.builtin.http.accepted import Port
from node.dataplane.builtin.http.connection import Runtime
from node.dataplane.builtin.http.http1.server import Http1Server
from node.dataplane.builtin.http.http2.server import Http2Server
from node.dataplane.builtin.http.streams import Handler
from node.sockets import bound_sockets

BACKLOG = 4096
SWEEP_SLICE = 1000  # connections looked at between two turns of the event loop


class Listener:
    def __init__(self, runtime: Runtime, handler: Handler, *, for_peers: bool, http2: bool) -> None:
        self.http2 = http2
        self._port = Port(runtime, handler, for_peers)
        self.connections = self._port.connections
        self._servers: list[asyncio.Server] = []

    async def open(self, address: HostPort, tls: ssl.SSLContext | None) -> None:
        """Raises OSError."""
        for sock in bound_sockets(address):
            server = await asyncio.get_running_loop().create_server(
                lambda: Http1Server(self._port, self._switch_to_http2 if self.http2 else None),
                sock=sock,
                ssl=tls,
                ssl_handshake_timeout=self._port.runtime.timeouts.header_s if tls else None,
                backlog=BACKLOG,
            )
            self._servers.append(server)

    def close(self) -> None:
        """Accept no more. Open connections stay."""
        for server in self._servers:
            server.close()

    async def sweep(self, now: float) -> None:
        connections = list(self.connections)
        for start in range(0, len(connections), SWEEP_SLICE):
            for connection in connections[start : start + SWEEP_SLICE]:
                if connection in self.connections:
                    connection.sweep(now)
            await asyncio.sleep(0)

    def _switch_to_http2(self, old: Http1Server, received: bytes, now: float) -> None:
        new = Http2Server(self._port, old.transport, old.client)
        old.transport.set_protocol(new)
        self.connections.remove(old)
        self.connections.add(new)
        new.receive(received, now)
