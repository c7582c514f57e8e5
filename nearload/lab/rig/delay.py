"""Delay relays: TCP proxies that emulate the latency of a long link, without root or netem.

    python -m nearload.lab.rig.delay LISTEN,TARGET,ONE_WAY_MS ...

The program prints "ready" once it listens. It then reads commands from stdin and replies "ok" to each: "cut N",
"heal N" and "reset N", where N is the index of a link. It runs until it is killed, even if stdin ends.
`services.Relays` drives it.
"""

import asyncio
import contextlib
import socket
import struct
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from enum import Enum, auto
from typing import cast

import uvloop

from nearload.lab.rig.ports import allow_many_sockets
from nearload.lab.traffic.timers import Timers

WINDOW_BYTES = 4 << 20  # the most that is held back in one direction of a connection, like a TCP window
LISTEN_BACKLOG = 1024
_LINGER_NONE = struct.pack("ii", 1, 0)  # with this SO_LINGER, closing a socket sends RST


class _Close(Enum):
    """How a sender ended its stream. It is delayed like data, and delivered after the data."""

    FIN = auto()
    RST = auto()


class DelayedLink:
    """Proxies connections to `target`, and delays the data by `delay_ms` in each direction.

    As on a real path, no data crosses a new connection during the round trip of its TCP handshake. Unlike on a real
    path, the client's `connect` always succeeds at once, so a target that refuses the connection shows as a reset.
    """

    def __init__(self, target: tuple[str, int], delay_ms: float, timers: Timers) -> None:
        self.target = target
        self.delay_ms = delay_ms
        self.timers = timers
        self.is_cut = False
        self.ends: set[_End] = set()

    async def listen(self, host: str, port: int) -> asyncio.Server:
        return await asyncio.get_running_loop().create_server(lambda: _End(self), host, port, backlog=LISTEN_BACKLOG)

    def cut(self) -> None:
        """Stop delivering, as a broken path does. Data sent meanwhile arrives after `heal`, as TCP would resend it."""
        self.is_cut = True

    def heal(self) -> None:
        self.is_cut = False
        for end in list(self.ends):
            end.deliver()

    def reset(self) -> None:
        """Reset every open connection."""
        for end in list(self.ends):
            end.abort()


class _End(asyncio.Protocol):
    """One of the two sockets of a proxied connection. It holds what it has read until that is due at the other."""

    def __init__(self, link: DelayedLink, other: "_End | None" = None) -> None:
        self._link = link
        self._other = other
        self._transport: asyncio.Transport | None = None
        self._delayed: deque[tuple[float, bytes | _Close]] = deque()  # each with the time at which it is due
        self._delayed_bytes = 0
        self._handshake_done_at = 0.0
        self._connecting: asyncio.Task[None] | None = None
        self._writing_paused = False
        self._reading_paused = False
        self._fin_received = False
        self._fin_delivered = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._link.ends.add(self)
        if self._other:  # this is the connection to the target
            self._other._other = self
            self._other.deliver()
        else:
            self._handshake_done_at = time.monotonic() + 2 * self._link.delay_ms / 1000
            self._link.timers.call_at(self._handshake_done_at, self.deliver)

    def data_received(self, data: bytes) -> None:
        self._delayed_bytes += len(data)
        self._send(data)
        self._apply_backpressure()

    def eof_received(self) -> bool:
        self._fin_received = True
        self._send_close(_Close.FIN)
        return True

    def connection_lost(self, error: Exception | None) -> None:
        self._send_close(_Close.RST)

    def _send_close(self, close: _Close) -> None:
        if self._other is None and self._link.is_cut:
            self.abort()  # the client gave up during the cut, so the target must not see the connection after a heal
        elif self in self._link.ends:
            self._send(close)

    def pause_writing(self) -> None:
        self._writing_paused = True

    def resume_writing(self) -> None:
        self._writing_paused = False
        if self._other:
            self._other._apply_backpressure()

    def _send(self, item: bytes | _Close) -> None:
        due = max(time.monotonic(), self._handshake_done_at) + self._link.delay_ms / 1000
        self._delayed.append((due, item))
        self._link.timers.call_at(due, self.deliver)

    def deliver(self) -> None:
        """Forward everything that is due. On a new connection, connect to the target first."""
        if self._link.is_cut or self not in self._link.ends:
            return
        if self._other is None:
            self._connecting = self._connecting or asyncio.create_task(self._connect_to_target())
            return
        now = time.monotonic()
        while self._delayed and self._delayed[0][0] <= now:
            self._forward(self._delayed.popleft()[1], self._other)
        self._apply_backpressure()

    def _forward(self, item: bytes | _Close, other: "_End") -> None:
        if item is _Close.RST:
            self.abort()
        elif isinstance(item, bytes):
            self._delayed_bytes -= len(item)
            if transport := other._open_transport():
                transport.write(item)
        else:
            self._fin_delivered = True
            if other._fin_delivered:
                self._close()
                other._close()
            elif transport := other._open_transport():
                transport.write_eof()

    async def _connect_to_target(self) -> None:
        try:
            await asyncio.get_running_loop().create_connection(lambda: _End(self._link, self), *self._link.target)
        except OSError:
            self.abort()

    def _apply_backpressure(self) -> None:
        """Stop reading while the window is full or the other socket cannot take more."""
        full = self._delayed_bytes >= WINDOW_BYTES or bool(self._other and self._other._writing_paused)
        if full != self._reading_paused and not self._fin_received and (transport := self._open_transport()):
            self._reading_paused = full
            (transport.pause_reading if full else transport.resume_reading)()

    def _open_transport(self) -> asyncio.Transport | None:
        return self._transport if self._transport and not self._transport.is_closing() else None

    def _close(self) -> None:
        self._link.ends.discard(self)
        if transport := self._open_transport():
            transport.close()

    def abort(self) -> None:
        """Reset both sockets at once, and drop the delayed data."""
        for end in filter(None, (self, self._other)):
            self._link.ends.discard(end)
            end._delayed.clear()
            if end._connecting:
                end._connecting.cancel()
            if transport := end._open_transport():
                with contextlib.suppress(OSError):
                    transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER_NONE)
                transport.abort()


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    return host.strip("[]"), int(port)


def _run_command(links: Sequence[DelayedLink], line: str) -> None:
    match line.split():
        case ["cut" | "heal" | "reset" as action, number] if number.isdecimal() and int(number) < len(links):
            getattr(links[int(number)], action)()
            print("ok", flush=True)
        case _:
            print(f"unknown command {line.strip()!r}", flush=True)


async def _serve(descriptions: Sequence[str]) -> None:
    loop = asyncio.get_running_loop()
    timers = Timers()
    links = []
    servers = []  # referenced, so that they are not garbage collected
    for description in descriptions:
        listen, target, delay_ms = description.split(",")
        links.append(DelayedLink(_address(target), float(delay_ms), timers))
        servers.append(await links[-1].listen(*_address(listen)))
    print("ready", flush=True)

    def read_commands() -> None:
        for line in sys.stdin:
            loop.call_soon_threadsafe(_run_command, links, line)

    threading.Thread(target=read_commands, daemon=True).start()
    await loop.create_future()  # until the process is killed


if __name__ == "__main__":
    allow_many_sockets()
    uvloop.run(_serve(sys.argv[1:]))
