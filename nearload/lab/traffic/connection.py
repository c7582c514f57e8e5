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


class Request:
    __slots__ = ("body", "connection", "fields", "keep_alive", "method", "takes_chunks", "target")

    def __init__(self, connection: "Connection") -> None:
        self.connection = connection
        self.method = self.target = self.body = b""
        self.fields: dict[bytes, bytes] = {}
        """By name, in lower case."""
        self.keep_alive = self.takes_chunks = False


class Connection(asyncio.Protocol):
    """Hands over its requests one at a time, so that pipelined ones are answered in order."""

    transport: asyncio.Transport

    def __init__(self, handle: Callable[[Request], None], own_fields: Callable[[], bytes]) -> None:
        """`own_fields` gives the lines to add to an answer's head."""
        self._handle, self._own_fields = handle, own_fields
        self._parser = httptools.HttpRequestParser(self)
        self._reading = Request(self)
        self._unanswered: deque[Request] = deque()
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
        elif len(self._unanswered) > MAX_PIPELINED:
            self.transport.close()

    def on_url(self, part: bytes) -> None:
        self._reading.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._in_body:
            return  # trailers, which no limit on the head covers
        name = name.lower()
        self._reading.fields[name] = value
        if name == b"expect" and not self._unanswered:
            self.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def on_headers_complete(self) -> None:
        request, parser = self._reading, self._parser
        self._head_bytes, self._in_body = 0, True
        request.method, request.takes_chunks = parser.get_method(), parser.get_http_version() == "1.1"
        request.keep_alive = request.takes_chunks and parser.should_keep_alive() and not parser.should_upgrade()

    def on_body(self, part: bytes) -> None:
        if len(self._reading.body) < MAX_KEPT_BODY_BYTES:
            self._reading.body += part[:MAX_KEPT_BODY_BYTES]

    def on_message_complete(self) -> None:
        self._unanswered.append(self._reading)
        self._reading, self._in_body = Request(self), False
        if len(self._unanswered) == 1:
            self._handle(self._unanswered[0])

    def stream(self, content: dict[str, Any]) -> None:
        """Sends one line of an answer with the status 200. `answer` sends the last."""
        request = self._unanswered[0]
        if self.is_open:
            framing = b"Transfer-Encoding: chunked\r\n" if request.takes_chunks else b""
            head = b"" if self._streaming else self._head(request, 200, b"application/x-ndjson", framing)
            self._streaming = True
            self.transport.write(head + _piece(request, _line(content)))

    def answer(self, status: int, content: dict[str, Any]) -> None:
        request, body = self._unanswered.popleft(), _line(content)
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
        elif self._unanswered:
            asyncio.get_running_loop().call_soon(self._handle, self._unanswered[0])

    def _head(self, request: Request, status: int, content_type: bytes, framing: bytes) -> bytes:
        fields = framing + self._own_fields() + (b"" if request.keep_alive else b"Connection: close\r\n")
        phrase = _PHRASES.get(status, b"Error")
        return b"HTTP/1.1 %d %s\r\nContent-Type: %s\r\n%s\r\n" % (status, phrase, content_type, fields)

    def _refuse(self, status: int) -> None:
        if self.is_open and not self._unanswered:
            head = b"HTTP/1.1 %d %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
            self.transport.write(head % (status, _PHRASES[status]))
        self.transport.close()


def _line(content: dict[str, Any]) -> bytes:
    return json.dumps(content).encode() + b"\n"


def _piece(request: Request, data: bytes) -> bytes:
    if request.method == b"HEAD":
        return b""
    return b"%x\r\n%s\r\n" % (len(data), data) if request.takes_chunks else data
