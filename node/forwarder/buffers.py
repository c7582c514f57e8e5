"""How much is read at once, and how much may wait to be written."""

import asyncio
from typing import Any, cast

# Up to so many stalled clients, a read takes so many bytes.
READ_SIZES = ((32, 262_144), (128, 65_536))
MIN_READ_BYTES = 16_384


class Reads:
    """The one buffer that every connection reads into.

    Large reads are fast, but what a slow receiver cannot take stays in memory. So they shrink as more clients stall.
    """

    def __init__(self) -> None:
        self._whole = memoryview(bytearray(READ_SIZES[0][1]))
        self._stalled: set[object] = set()
        self.space = self._whole

    def note(self, client: object, stalled: bool) -> None:
        if stalled:
            self._stalled.add(client)
        else:
            self._stalled.discard(client)
        count = len(self._stalled)
        self.space = self._whole[: next((size for most, size in READ_SIZES if count <= most), MIN_READ_BYTES)]

    def take(self, size: int) -> bytes:
        return self._whole[:size].tobytes()


def limit_buffers(transport: asyncio.Transport, tls: bool) -> None:
    """The kernel's buffers keep a connection busy, so a writer pauses as soon as anything is left over."""
    transport.set_write_buffer_limits(high=1, low=0)
    if tls:
        # The TLS layer drops what it has not yet decrypted when the socket closes, so it must not read ahead.
        cast(Any, transport).set_read_buffer_limits(high=1, low=0)
