"""TCP relays that put a distance between two processes.

    python -m nearload.lab.rig.delay LISTEN,TARGET,ONE_WAY_MS ...

prints "ready", and then takes commands on its input, each answered by "ok": "cut N", "reset N" and "heal N",
where N counts the links from 0. It runs until it is killed, also when its input ends.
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
from enum import Enum
from typing import cast

import uvloop

from nearload.lab.rig.ports import allow_many_sockets
from nearload.lab.traffic.timers import Timers

WINDOW_BYTES = 4 << 20  # in flight in each direction of a connection
LISTEN_BACKLOG = 1024
_LINGER_NONE = struct.pack("ii", 1, 0)


class _Mark(Enum):
    END = "the sender will send no more"
    RESET = "the sender is gone"


class DelayedLink:
    """Relays connections to `target`, `delay_ms` later in each direction.

    As on a real path, nothing crosses a new connection during the round trip of its handshake. Unlike on one, the
    dial itself always succeeds at once: a target that refuses shows as a reset.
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
        """Go silent, as a broken path does. What was sent meanwhile arrives after `heal`, as TCP would resend it."""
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
    """One socket of a relayed connection, with what it has read that is still on its way to the other."""

    def __init__(self, link: DelayedLink, other: "_End | None" = None) -> None:
        self._link = link
        self._other = other
        self._transport: asyncio.Transport | None = None
        self._travelling: deque[tuple[float, bytes | _Mark]] = deque()
        self._bytes = 0
        self._open_at = 0.0
        self._dialling: asyncio.Task[None] | None = None
        self._congested = self._paused = self._ended = self._end_delivered = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._link.ends.add(self)
        if self._other:
            self._other._other = self
            self._other.deliver()
        else:
            self._open_at = time.monotonic() + 2 * self._link.delay_ms / 1000
            self._link.timers.call_at(self._open_at, self.deliver)

    def data_received(self, data: bytes) -> None:
        self._bytes += len(data)
        self._send(data)
        self._regulate()

    def eof_received(self) -> bool:
        self._ended = True
        self._leave(_Mark.END)
        return True

    def connection_lost(self, error: Exception | None) -> None:
        self._leave(_Mark.RESET)

    def _leave(self, mark: _Mark) -> None:
        if self._other is None and self._link.is_cut:
            self.abort()  # the target never heard of it, and must not after a heal
        elif self in self._link.ends:
            self._send(mark)

    def pause_writing(self) -> None:
        self._congested = True

    def resume_writing(self) -> None:
        self._congested = False
        if self._other:
            self._other._regulate()

    def _send(self, item: bytes | _Mark) -> None:
        due = max(time.monotonic(), self._open_at) + self._link.delay_ms / 1000
        self._travelling.append((due, item))
        self._link.timers.call_at(due, self.deliver)

    def deliver(self) -> None:
        if self._link.is_cut or self not in self._link.ends:
            return
        if self._other is None:
            self._dialling = self._dialling or asyncio.create_task(self._dial())
            return
        now = time.monotonic()
        while self._travelling and self._travelling[0][0] <= now:
            self._hand_over(self._travelling.popleft()[1], self._other)
        self._regulate()

    def _hand_over(self, item: bytes | _Mark, other: "_End") -> None:
        if item is _Mark.RESET:
            self.abort()
        elif isinstance(item, bytes):
            self._bytes -= len(item)
            if transport := other._open_transport():
                transport.write(item)
        else:
            self._end_delivered = True
            if other._end_delivered:
                self._close()
                other._close()
            elif transport := other._open_transport():
                transport.write_eof()

    async def _dial(self) -> None:
        try:
            await asyncio.get_running_loop().create_connection(lambda: _End(self._link, self), *self._link.target)
        except OSError:
            self.abort()

    def _regulate(self) -> None:
        full = self._bytes >= WINDOW_BYTES or bool(self._other and self._other._congested)
        if full != self._paused and not self._ended and (transport := self._open_transport()):
            self._paused = full
            (transport.pause_reading if full else transport.resume_reading)()

    def _open_transport(self) -> asyncio.Transport | None:
        return self._transport if self._transport and not self._transport.is_closing() else None

    def _close(self) -> None:
        self._link.ends.discard(self)
        if transport := self._open_transport():
            transport.close()

    def abort(self) -> None:
        for end in filter(None, (self, self._other)):
            self._link.ends.discard(end)
            end._travelling.clear()
            if end._dialling:
                end._dialling.cancel()
            if transport := end._open_transport():
                with contextlib.suppress(OSError):
                    transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER_NONE)
                transport.abort()


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    return host.strip("[]"), int(port)


def _obey(links: Sequence[DelayedLink], line: str) -> None:
    match line.split():
        case ["cut" | "heal" | "reset" as action, number]:
            getattr(links[int(number)], action)()
        case _:
            raise ValueError(f"unknown command {line.strip()!r}")


async def _serve(descriptions: Sequence[str]) -> None:
    loop, timers = asyncio.get_running_loop(), Timers()
    links, servers = [], []
    for description in descriptions:
        listen, target, delay_ms = description.split(",")
        links.append(DelayedLink(_address(target), float(delay_ms), timers))
        servers.append(await links[-1].listen(*_address(listen)))
    print("ready", flush=True)
    commands: asyncio.Queue[str] = asyncio.Queue()

    def read_commands() -> None:
        for line in sys.stdin:
            loop.call_soon_threadsafe(commands.put_nowait, line)

    threading.Thread(target=read_commands, daemon=True).start()
    while True:
        try:
            _obey(links, await commands.get())
            print("ok", flush=True)
        except (ValueError, IndexError) as error:
            print(error, flush=True)


if __name__ == "__main__":
    allow_many_sockets()
    uvloop.run(_serve(sys.argv[1:]))
