"""How connections read and write: the size of a read, the batching of writes, and what may wait in memory."""

import asyncio
import math
from collections.abc import Callable
from typing import Any, cast

from node.config.http import Limits, Timeouts

# Up to so many stalled streams, a read takes so many bytes.
READ_SIZES = ((16, 262_144), (64, 65_536), (256, 16_384))
MIN_READ_BYTES = 8192
KEPT_HEAP_BYTES = 2 << 20
MAX_BATCHED_BYTES = 16_384
MAX_BATCH = 32  # connections, so that the processes at their other ends work while this one does

Clock = Callable[[], float]
"""In seconds. It is read only where something happens on a socket or a timer; all else is given `now`."""


class Runtime:
    """What the connections of one process share."""

    def __init__(self, clock: Clock, limits: Limits, timeouts: Timeouts) -> None:
        self.clock = clock
        self.limits = limits
        self.timeouts = timeouts
        self.stopping = False
        self.busy = False
        """Enough requests are open for batches to pay."""
        self.http2_streams = 0
        self.max_sockets = math.inf
        """What the limit on open files leaves for traffic."""
        self.sockets: set[object] = set()
        """Whatever holds one of those: connections, and dials and handshakes."""
        self.newcomers: dict[object, float] = {}
        """The clients that may be about to need another, with when each came."""
        self.short_of_files_at = -math.inf
        # Having freed a large block, glibc keeps as much for reuse. Otherwise each large read is mapped in afresh.
        bytes(KEPT_HEAP_BYTES)
        self.read_buffer = memoryview(bytearray(READ_SIZES[0][1]))
        self.read_space = self.read_buffer
        """The part of the buffer that the next read may fill."""
        self.batch: list[Connection] = []
        self._stalled: set[object] = set()

    def forget(self, holder: object) -> None:
        """Its socket is closed, or has another holder."""
        self.sockets.discard(holder)
        self.newcomers.pop(holder, None)

    def note_stall(self, stream: object, stalled: bool) -> None:
        """Large reads are fast, but what a slow receiver cannot take stays in memory. So they shrink as more stall."""
        if stalled:
            self._stalled.add(stream)
        else:
            self._stalled.discard(stream)
        count = len(self._stalled)
        self.read_space = self.read_buffer[: next((size for most, size in READ_SIZES if count <= most), MIN_READ_BYTES)]

    def flush(self) -> None:
        batch, self.batch = self.batch, []
        for connection in batch:
            data, connection.unwritten = connection.unwritten, b""
            if data and not connection.transport.is_closing():
                connection.transport.write(data)


class Connection(asyncio.BufferedProtocol):
    """A connection to a client or to the next hop."""

    __slots__ = ("blocked", "clock", "reading", "runtime", "transport", "unwritten")
    transport: asyncio.Transport

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.clock = runtime.clock
        self.unwritten = b""
        self.reading = True
        self.blocked = False
        """The other end reads more slowly than we write."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.runtime.sockets.add(self)
        # The kernel's buffers keep a connection busy, so a writer pauses as soon as anything is left over.
        self.transport.set_write_buffer_limits(high=1, low=0)
        if transport.get_extra_info("ssl_object"):
            # The TLS layer drops what it has not yet decrypted when the socket closes, so it must not read ahead.
            cast(Any, transport).set_read_buffer_limits(high=1, low=0)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self.runtime.read_space

    def set_reading(self, wanted: bool) -> None:
        if wanted != self.reading and not self.transport.is_closing():
            self.reading = wanted
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def write(self, data: bytes) -> None:
        data, self.unwritten = self.unwritten + data, b""
        if data and not self.transport.is_closing():
            self.transport.write(data)

    def write_soon(self, data: bytes) -> None:
        """Write together with the other connections, at the end of this turn of the event loop.

        A write to a process that sleeps must wake it, which costs more than the write. In a burst only the first does.
        """
        runtime = self.runtime
        if self.unwritten:
            self.unwritten += data
            if len(self.unwritten) > MAX_BATCHED_BYTES:
                self.write(b"")
        elif not runtime.busy or len(data) > MAX_BATCHED_BYTES:
            self.write(data)
        else:
            self.unwritten = data
            batch = runtime.batch
            batch.append(self)
            if len(batch) == 1:
                asyncio.get_running_loop().call_soon(runtime.flush)
            elif len(batch) >= MAX_BATCH:
                runtime.flush()
