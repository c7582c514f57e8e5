"""Where a body ends, and how it is framed for the next hop. Each piece passes on as soon as it is fed."""

import re

from httptools import HttpParserError

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.heads import CHUNKED, END_OF_HEAD, UNTIL_CLOSE, Fields

MAX_CHUNK_LINE_BYTES = 4096
MAX_TRAILER_BYTES = 16_384
_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})(?:[ \t]*;[\t -~\x80-\xff]*)?")


class Body:
    """A body that lasts until its connection closes. So does either direction of a tunnel."""

    __slots__ = ("_chunk", "rest")

    def __init__(self, chunk: bool) -> None:
        self._chunk = chunk
        self.rest: bytes | None = None
        """Once the body has ended, the bytes that came after it."""

    def feed(self, data: bytes) -> bytes:
        """The bytes to send on. Raises FaultError."""
        return b"%x\r\n%b\r\n" % (len(data), data) if self._chunk and data else data

    def at_close(self) -> bytes | None:
        """The last bytes to send when the sender has closed, or None if that cuts the body short."""
        return b"0\r\n\r\n" if self._chunk else b""


class SizedBody(Body):
    __slots__ = ("_left",)

    def __init__(self, length: int) -> None:
        self.rest = None
        self._left = length

    def feed(self, data: bytes) -> bytes:
        left = self._left
        if len(data) < left:
            self._left = left - len(data)
            return data
        self.rest = data[left:]
        return data[:left]

    def at_close(self) -> None:
        return None


class ChunkedBody(Body):
    """Decoded strictly and chunked anew, so the next hop never sees the sender's framing. Extensions are dropped."""

    __slots__ = ("_after_data", "_in_trailers", "_left", "_unread")

    def __init__(self, chunk: bool) -> None:
        super().__init__(chunk)
        self._unread = b""
        self._left = 0
        self._after_data = False
        self._in_trailers = False

    def feed(self, data: bytes) -> bytes:
        data = self._unread + data
        pieces: list[bytes] = []
        at = self._read_chunks(data, pieces)
        self._unread = data[at:]
        out = super().feed(b"".join(pieces))
        return out + self._read_trailers() if self._in_trailers else out

    def at_close(self) -> None:
        return None

    def _read_chunks(self, data: bytes, pieces: list[bytes]) -> int:
        at = 0
        while at < len(data) and not self._in_trailers:
            if self._left:
                pieces.append(data[at : at + self._left])
                at += len(pieces[-1])
                self._left -= len(pieces[-1])
            elif self._after_data:
                if not b"\r\n".startswith(data[at : at + 2]):
                    raise FaultError(Fault.BAD_CHUNK)
                if len(data) - at < 2:
                    break
                at += 2
                self._after_data = False
            else:
                end = data.find(b"\n", at, at + MAX_CHUNK_LINE_BYTES)
                if end < 0 and len(data) - at < MAX_CHUNK_LINE_BYTES:
                    break
                size = _SIZE_LINE.fullmatch(data, at, end - 1) if end > at and data[end - 1] == 0x0D else None
                if size is None:
                    raise FaultError(Fault.BAD_CHUNK)
                at = end + 1
                self._left = int(size[1], 16)
                self._after_data = True
                self._in_trailers = not self._left
        return at

    def _read_trailers(self) -> bytes:
        unread = self._unread
        # The line end put in front lets an empty section end like any other.
        end = (b"\r\n" + unread[:MAX_TRAILER_BYTES]).find(END_OF_HEAD)
        if end < 0:
            if len(unread) >= MAX_TRAILER_BYTES or b"\n\n" in b"\n" + unread:
                raise FaultError(Fault.BAD_CHUNK)
            return b""
        lines: list[bytes] = []
        if end:
            trailers = Fields()
            try:
                trailers.parse(unread[: end + 2])
            except HttpParserError:
                raise FaultError(Fault.BAD_CHUNK) from None
            lines = trailers.lines
        self.rest = unread[end + 2 :]
        return b"0\r\n%b\r\n" % b"".join(lines) if self._chunk else b""


def body_of(length: int, chunk: bool) -> Body:
    """The reader for a head's `length`. `chunk` says whether the next hop takes chunks."""
    if length == CHUNKED:
        return ChunkedBody(chunk)
    return Body(chunk) if length == UNTIL_CLOSE else SizedBody(length)
