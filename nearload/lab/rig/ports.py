"""Loopback ports for processes that are yet to start."""

import socket
import sys
from typing import Self

from node.process.open_files import allow_open_files

HOST = "127.0.0.1"
WANTED_OPEN_FILES = 65_536


class Ports:
    """Hands out ports, and keeps them from every other taker until it is closed.

    On Linux a bound socket that does not listen keeps the kernel from handing its port out, yet lets a server with
    SO_REUSEADDR bind it, also after a restart. Elsewhere it would block that server, so the port is only looked up.
    """

    def __init__(self) -> None:
        self._held: list[socket.socket] = []

    def take(self) -> int:
        holder = socket.socket()
        holder.bind((HOST, 0))
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        port: int = holder.getsockname()[1]
        if sys.platform == "linux":
            self._held.append(holder)
        else:
            holder.close()
        return port

    def address(self) -> str:
        return f"{HOST}:{self.take()}"

    def close(self) -> None:
        while self._held:
            self._held.pop().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def accepts(port: int) -> bool:
    with socket.socket() as client:
        client.settimeout(1)
        return client.connect_ex((HOST, port)) == 0


def allow_many_sockets() -> None:
    """For this process and its future children."""
    allow_open_files(WANTED_OPEN_FILES)
