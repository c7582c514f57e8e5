"""How the connections read and write: the size of a read, the batching of writes, and what may wait in memory."""

import asyncio
from typing import Any, cast

# Up to so many stalled clients, a read takes so many bytes.
READ_SIZES = ((16, 262_144), (64, 65_536), (256, 16_384))
MIN_READ_BYTES = 8192
KEPT_HEAP_BYTES = 2 << 20
MAX_BATCHED_BYTES = 16_384
MAX_BATCH = 32  # connections, so that the processes at their other ends work while this one does


class Buffers:
    """What the connections of one forwarder share."""

    def __init__(self) -> None:
        # Having freed a large block, glibc keeps as much for reuse. Otherwise each large read is mapped in afresh.
        bytes(KEPT_HEAP_BYTES)
        self.whole = memoryview(bytearray(READ_SIZES[0][1]))
        self.space = self.whole
        """Where the next read goes."""
        self.batch: list[Stream] = []
        self.busy = False
        """Enough requests are open for batches to pay."""
        self._stalled: set[Stream] = set()

    def note(self, client: "Stream", stalled: bool) -> None:
        """Large reads are fast, but what a slow receiver cannot take stays in memory. So they shrink as more stall."""
        if stalled:
            self._stalled.add(client)
        else:
            self._stalled.discard(client)
        count = len(self._stalled)
        self.space = self.whole[: next((size for most, size in READ_SIZES if count <= most), MIN_READ_BYTES)]

    def flush(self) -> None:
        batch, self.batch = self.batch, []
        for stream in batch:
            data, stream.unwritten = stream.unwritten, b""
            if data and not stream.transport.is_closing():
                stream.transport.write(data)


class Stream(asyncio.BufferedProtocol):
    """A connection to a client or to the next hop."""

    __slots__ = ("blocked", "buffers", "transport", "unwritten")
    transport: asyncio.Transport

    def __init__(self, buffers: Buffers) -> None:
        self.buffers = buffers
        self.unwritten = b""
        self.blocked = False
        """The other end reads more slowly than we write."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        # The kernel's buffers keep a connection busy, so a writer pauses as soon as anything is left over.
        self.transport.set_write_buffer_limits(high=1, low=0)
        if transport.get_extra_info("ssl_object"):
            # The TLS layer drops what it has not yet decrypted when the socket closes, so it must not read ahead.
            cast(Any, transport).set_read_buffer_limits(high=1, low=0)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self.buffers.space

    def write(self, data: bytes) -> None:
        data, self.unwritten = self.unwritten + data, b""
        if data and not self.transport.is_closing():
            self.transport.write(data)

    def write_soon(self, data: bytes) -> None:
        """Write together with the other connections, at the end of this turn of the event loop.

        A write to a process that sleeps must wake it, which costs more than the write. In a burst only the first does.
        """
        if self.unwritten or not self.buffers.busy or len(data) > MAX_BATCHED_BYTES:
            self.write(data)
            return
        self.unwritten = data
        batch = self.buffers.batch
        batch.append(self)
        if len(batch) == 1:
            asyncio.get_running_loop().call_soon(self.buffers.flush)
        elif len(batch) >= MAX_BATCH:
            self.buffers.flush()
