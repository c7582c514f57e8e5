"""The sample backend's side of HTTP/1."""

import asyncio
import json
from collections import deque
from collections.abc import Callable
from http import HTTPStatus
from typing import Any, cast

import httptools

MAX_HEAD_BYTES = 256 << 10
MAX_KEPT_BODY_BYTES = 4096
MAX_PIPELINED = 64
_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}


class SampleRequest:
    __slots__ = ("accepts_chunked", "body", "connection", "headers", "keep_alive", "method", "target")

    def __init__(self, connection: "SampleConnection") -> None:
        self.connection = connection
        self.method = self.target = self.body = b""
        self.headers: dict[bytes, bytes] = {}
        """By name, in lower case."""
        self.keep_alive = self.accepts_chunked = False


class SampleConnection(asyncio.Protocol):
    """Hands over its requests one at a time, so that pipelined ones are answered in order."""

    transport: asyncio.Transport

    def __init__(self, handle: Callable[[SampleRequest], None], extra_headers: Callable[[], bytes]) -> None:
        """`extra_headers` gives the lines to add to an answer's head."""
        self._handle, self._extra_headers = handle, extra_headers
        self._parser = httptools.HttpRequestParser(self)
        self._reading = SampleRequest(self)
        self._pending: deque[SampleRequest] = deque()
        self._head_bytes = 0
        self._in_body = self._streaming = False

    @property
    def is_open(self) -> bool:
        return not self.transport.is_closing()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def pause_writing(self) -> None:
        self.transport.pause_reading()

    def resume_writing(self) -> None:
        self.transport.resume_reading()

    def data_received(self, data: bytes) -> None:
        if not self._in_body:
            self._head_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade:
            pass  # answered as a plain request, after which the connection closes
        except httptools.HttpParserError:
            self._refuse(400)
        if self._head_bytes > MAX_HEAD_BYTES:
            self._refuse(431)
        elif len(self._pending) > MAX_PIPELINED:
            self.transport.close()

    def on_url(self, part: bytes) -> None:
        self._reading.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._in_body:
            return  # trailers, which no limit on the head covers
        name = name.lower()
        self._reading.headers[name] = value
        if name == b"expect" and not self._pending:
            self.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def on_headers_complete(self) -> None:
        request, parser = self._reading, self._parser
        self._head_bytes, self._in_body = 0, True
        request.method, request.accepts_chunked = parser.get_method(), parser.get_http_version() == "1.1"
        request.keep_alive = request.accepts_chunked and parser.should_keep_alive() and not parser.should_upgrade()

    def on_body(self, part: bytes) -> None:
        if len(self._reading.body) < MAX_KEPT_BODY_BYTES:
            self._reading.body += part[:MAX_KEPT_BODY_BYTES]

    def on_message_complete(self) -> None:
        self._pending.append(self._reading)
        self._reading, self._in_body = SampleRequest(self), False
        if len(self._pending) == 1:
            self._handle(self._pending[0])

    def stream(self, content: dict[str, Any]) -> None:
        """Sends one line of an answer with the status 200. `respond` sends the last."""
        request = self._pending[0]
        if self.is_open:
            framing = b"Transfer-Encoding: chunked\r\n" if request.accepts_chunked else b""
            head = b"" if self._streaming else self._head(request, 200, b"application/x-ndjson", framing)
            self._streaming = True
            self.transport.write(head + _piece(request, _line(content)))

    def respond(self, status: int, content: dict[str, Any]) -> None:
        request, body = self._pending.popleft(), _line(content)
        if not self.is_open:
            return
        if self._streaming:
            self._streaming = False
            self.transport.write(_piece(request, body) + _piece(request, b""))
        else:
            head = self._head(request, status, b"application/json", b"Content-Length: %d\r\n" % len(body))
            self.transport.write(head if request.method == b"HEAD" else head + body)
        if not request.keep_alive:
            self.transport.close()
        elif self._pending:
            asyncio.get_running_loop().call_soon(self._handle, self._pending[0])

    def _head(self, request: SampleRequest, status: int, content_type: bytes, framing: bytes) -> bytes:
        headers = framing + self._extra_headers() + (b"" if request.keep_alive else b"Connection: close\r\n")
        phrase = _PHRASES.get(status, b"Error")
        return b"HTTP/1.1 %d %s\r\nContent-Type: %s\r\n%s\r\n" % (status, phrase, content_type, headers)

    def _refuse(self, status: int) -> None:
        if self.is_open and not self._pending:
            head = b"HTTP/1.1 %d %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
            self.transport.write(head % (status, _PHRASES[status]))
        self.transport.close()


def _line(content: dict[str, Any]) -> bytes:
    return json.dumps(content).encode() + b"\n"


def _piece(request: SampleRequest, data: bytes) -> bytes:
    if request.method == b"HEAD":
        return b""
    return b"%x\r\n%s\r\n" % (len(data), data) if request.accepts_chunked else data
