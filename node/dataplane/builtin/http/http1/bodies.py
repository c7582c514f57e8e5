"""Where a body ends. Each piece passes on as soon as it is fed."""

import re

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.heads import STREAMED, UNTIL_CLOSE
from node.dataplane.builtin.http.http1.heads import END_OF_HEAD, normalise_head, parse_trailers

MAX_CHUNK_LINE_BYTES = 4096
MAX_TRAILER_BYTES = 16_384
_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})(?:[ \t]*;[\t -~\x80-\xff]*)?\r")
_LENIENT_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;[\t -~\x80-\xff]*)?\r?")


class BodyReader:
    """A body that lasts until its connection closes. So does either direction of a tunnel."""

    __slots__ = ("end", "rest")

    def __init__(self) -> None:
        self.end: bytes | None = None
        """Once the body has ended, its trailers."""
        self.rest = b""
        """The bytes that came after its end."""

    def feed(self, data: bytes) -> bytes:
        """The part of the body that is in these bytes. Raises FaultError."""
        return data


class ContentLengthReader(BodyReader):
    __slots__ = ("_left",)

    def __init__(self, length: int) -> None:
        super().__init__()
        self._left = length

    def feed(self, data: bytes) -> bytes:
        left = self._left
        if len(data) < left:
            self._left = left - len(data)
            return data
        self.end, self.rest = b"", data[left:]
        return data[:left]


class ChunkedReader(BodyReader):
    """Decoded, so the next hop never sees the sender's framing. Extensions are dropped."""

    __slots__ = ("_after_data", "_in_trailers", "_left", "_lenient", "_unread")

    def __init__(self, lenient: bool = False) -> None:
        """If `lenient`, a line may end in a bare LF, and spaces may follow a size."""
        super().__init__()
        self._lenient = lenient
        self._unread = b""
        self._left = 0
        self._after_data = False
        self._in_trailers = False

    def feed(self, data: bytes) -> bytes:
        data = self._unread + data
        pieces: list[bytes] = []
        at = self._read_chunks(data, pieces)
        self._unread = data[at:]
        if self._in_trailers:
            self._read_trailers()
        return b"".join(pieces)

    def _read_chunks(self, data: bytes, pieces: list[bytes]) -> int:
        at = 0
        while at < len(data) and not self._in_trailers:
            if self._left:
                pieces.append(data[at : at + self._left])
                at += len(pieces[-1])
                self._left -= len(pieces[-1])
            elif self._after_data:
                if data.startswith(b"\r\n", at):
                    at += 2
                elif self._lenient and data[at] == 0x0A:
                    at += 1
                elif data[at : at + 2] == b"\r":
                    break
                else:
                    raise FaultError(Fault.BAD_CHUNK)
                self._after_data = False
            else:
                end = data.find(b"\n", at, at + MAX_CHUNK_LINE_BYTES)
                if end < 0 and len(data) - at < MAX_CHUNK_LINE_BYTES:
                    break
                size = (
                    (_LENIENT_SIZE_LINE if self._lenient else _SIZE_LINE).fullmatch(data, at, end) if end > at else None
                )
                if size is None:
                    raise FaultError(Fault.BAD_CHUNK)
                at = end + 1
                self._left = int(size[1], 16)
                self._after_data = True
                self._in_trailers = not self._left
        return at

    def _read_trailers(self) -> None:
        unread = self._unread
        # The line end put in front lets an empty section end like any other.
        if (
            self._lenient
            and not unread.startswith(b"\r\n")
            and (head := normalise_head(b"\n" + unread, MAX_TRAILER_BYTES))
        ):
            self.end = parse_trailers(head[0][2:]) if head[0] else b""
            self.rest = head[1]
        elif (end := (b"\r\n" + unread[:MAX_TRAILER_BYTES]).find(END_OF_HEAD)) >= 0:
            self.end = parse_trailers(unread[: end - 2]) if end else b""
            self.rest = unread[end + 2 :]
        elif len(unread) >= MAX_TRAILER_BYTES or b"\n\n" in b"\n" + unread:
            raise FaultError(Fault.BAD_CHUNK)


def body_reader(length: int, lenient: bool = False) -> BodyReader:
    """The reader for a head's `length`."""
    if length == STREAMED:
        return ChunkedReader(lenient)
    return BodyReader() if length == UNTIL_CLOSE else ContentLengthReader(length)


def encode_chunk(data: bytes, end: bytes | None) -> bytes:
    chunk = b"%x\r\n%b\r\n" % (len(data), data) if data else b""
    return chunk if end is None else b"%b0\r\n%b\r\n" % (chunk, end)
