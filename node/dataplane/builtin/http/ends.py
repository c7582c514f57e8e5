"""Who is at the ends of an accepted socket: as the kernel says, or as a PROXY header does."""

import asyncio
import socket
from typing import Any

from node.config.fields import HostPort
from node.dataplane.builtin.http import proxy_header
from node.dataplane.builtin.http.proxy_header import Ends


def own_ends(remote: tuple[Any, ...] | None, local: tuple[Any, ...] | None) -> Ends:
    """A socket that was reset at once may have neither address."""
    return Ends(_unmapped(remote or ("unknown", 0)), _unmapped(local or ("localhost", 80)))


def _unmapped(address: tuple[Any, ...]) -> HostPort:
    """A socket of both families shows IPv4 as IPv6."""
    host = address[0]
    return HostPort(host.removeprefix("::ffff:") if "." in host else host, address[1])


async def read_proxy_header(sock: socket.socket) -> Ends | None:
    """Takes no byte beyond the header, since those may be for TLS. Raises ValueError and OSError."""
    taken = b""
    while True:
        try:
            waiting = sock.recv(proxy_header.MAX_BYTES, socket.MSG_PEEK)
        except BlockingIOError:
            await _readable(sock)
            continue
        if not waiting:
            raise ConnectionAbortedError
        if header := proxy_header.parse(taken + waiting):
            sock.recv(header.size - len(taken))
            return header.ends
        taken += sock.recv(len(waiting))


async def _readable(sock: socket.socket) -> None:
    loop, event = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(sock.fileno(), event.set)
    try:
        await event.wait()
    finally:
        loop.remove_reader(sock.fileno())
