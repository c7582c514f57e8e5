"""Reserves loopback ports for processes that have not started yet."""

import socket
import sys
from typing import Self

from node.process.open_files import allow_open_files

HOST = "127.0.0.1"
WANTED_OPEN_FILES = 65_536  # a load test holds thousands of connections


class Ports:
    """Hands out free ports, and reserves them against every process on the machine until it is closed.

    Each port is held by a socket that is bound but not listening. Linux then never picks that port for a `bind` to
    port 0 or for an outgoing connection, so parallel test runs cannot collide. A server that sets SO_REUSEADDR can
    still listen on it, also after a restart. Other systems would refuse that server, so there the port is not held.
    """

    def __init__(self) -> None:
        self._held: list[socket.socket] = []

    def take(self) -> int:
        holder = socket.socket()
        # Bind first: without SO_REUSEADDR, the kernel picks a port that no other socket has.
        holder.bind((HOST, 0))
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        port: int = holder.getsockname()[1]
        if sys.platform == "linux":
            self._held.append(holder)
        else:
            holder.close()
        return port

    def address(self) -> str:
        """Take a port, and return it as "host:port"."""
        return f"{HOST}:{self.take()}"

    def close(self) -> None:
        while self._held:
            self._held.pop().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def accepts(port: int) -> bool:
    """Return whether something is listening on this loopback port."""
    with socket.socket() as client:
        client.settimeout(1)
        return client.connect_ex((HOST, port)) == 0


def allow_many_sockets() -> None:
    """Raise the limit on open files, for this process and its future children."""
    allow_open_files(WANTED_OPEN_FILES)
