"""Decodes and encodes the framing of HTTP/1 bodies (RFC 9112, 6 and 7), without I/O.

A connection feeds the bytes that it receives to a reader, which returns the body's content at once and notes where the
body ends. Only an unfinished chunk-size line or trailer section is buffered.
"""

import re

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.heads import STREAMED, UNTIL_CLOSE
from node.dataplane.builtin.http.http1.heads import END_OF_HEAD, normalise_head, parse_trailers

MAX_CHUNK_LINE_BYTES = 4096
MAX_TRAILER_BYTES = 16_384
# A chunk's size in hex and any extensions, up to but without the LF.
_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})(?:[ \t]*;[\t -~\x80-\xff]*)?\r")
_LENIENT_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;[\t -~\x80-\xff]*)?\r?")


class BodyReader:
    """Reads a body that ends when its connection closes, or one direction of a tunnel. Subclasses end earlier."""

    __slots__ = ("end", "rest")

    def __init__(self) -> None:
        self.end: bytes | None = None
        """None until the body has ended, and then its trailers, which may be empty."""
        self.rest = b""
        """The bytes that were fed after the end of the body, such as a pipelined request."""

    def feed(self, data: bytes) -> bytes:
        """Return the body's content within these bytes. Raises FaultError."""
        return data


class ContentLengthReader(BodyReader):
    """Reads a body of a known number of bytes."""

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
    """Decodes the chunked transfer coding (RFC 9112, 7.1), and drops chunk extensions.

    The content is chunked anew for the next hop, so a sender cannot smuggle a request in framing that we and the next
    hop would read differently.
    """

    __slots__ = ("_after_data", "_in_trailers", "_left", "_lenient", "_unread")

    def __init__(self, lenient: bool = False) -> None:
        """`lenient` is for responses: a line may end in a bare LF, and spaces may follow a size."""
        super().__init__()
        self._lenient = lenient
        self._unread = b""
        self._left = 0
        """The bytes of the current chunk's data that are still to come."""
        self._after_data = False
        """Whether the line end that follows a chunk's data is still to come."""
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
        """Append the content of the chunks in `data` to `pieces`, and return the number of bytes consumed."""
        at = 0
        while at < len(data) and not self._in_trailers:
            if self._left:
                pieces.append(data[at : at + self._left])
                at += len(pieces[-1])
                self._left -= len(pieces[-1])
            elif self._after_data:
                if data.startswith(b"\r\n", at):
                    at += 2
                elif self._lenient and data.startswith(b"\n", at):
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
                pattern = _LENIENT_SIZE_LINE if self._lenient else _SIZE_LINE
                size = pattern.fullmatch(data, at, end) if end > at else None
                if size is None:
                    raise FaultError(Fault.BAD_CHUNK)
                at = end + 1
                self._left = int(size[1], 16)
                self._after_data = True
                self._in_trailers = not self._left
        return at

    def _read_trailers(self) -> None:
        unread = self._unread
        # With a line end in front, even an empty trailer section ends in a blank line, as a head does.
        may_be_irregular = self._lenient and not unread.startswith(b"\r\n")
        if may_be_irregular and (normalised := normalise_head(b"\n" + unread, MAX_TRAILER_BYTES)):
            section, self.rest = normalised
            self.end = parse_trailers(section.removeprefix(b"\r\n")) if section else b""
        elif (end := (b"\r\n" + unread[:MAX_TRAILER_BYTES]).find(END_OF_HEAD)) >= 0:
            self.end = parse_trailers(unread[: end - 2]) if end else b""
            self.rest = unread[end + 2 :]
        elif len(unread) >= MAX_TRAILER_BYTES or b"\n\n" in b"\n" + unread:
            raise FaultError(Fault.BAD_CHUNK)


def body_reader(length: int, lenient: bool = False) -> BodyReader:
    """A new reader for a body of the given `Head.length`."""
    if length == STREAMED:
        return ChunkedReader(lenient)
    return BodyReader() if length == UNTIL_CLOSE else ContentLengthReader(length)


def encode_chunk(data: bytes, end: bytes | None) -> bytes:
    """Frame `data` as a chunk. Unless `end` is None, add the last chunk and the trailers in `end`."""
    chunk = b"%x\r\n%b\r\n" % (len(data), data) if data else b""
    return chunk if end is None else b"%b0\r\n%b\r\n" % (chunk, end)
