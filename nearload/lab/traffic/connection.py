"""The sample backend's HTTP/1 server: it parses requests, and writes JSON responses, whole or line by line.

It sits directly on httptools, so that a backend takes little processor time from the proxies that it is measured with.
`backend.py` decides what to respond.
"""

import asyncio
import json
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, cast

import httptools

MAX_HEAD_BYTES = 256 << 10
MAX_KEPT_BODY_BYTES = 4096
"""Only the settings route reads a body, so the rest of a long one is dropped."""
MAX_PIPELINED_REQUESTS = 64
_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}


@dataclass(eq=False, slots=True)
class SampleRequest:
    """A request to the sample backend, which its connection fills in while parsing."""

    connection: "SampleConnection"
    method: bytes = b""
    target: bytes = b""
    headers: dict[bytes, bytes] = field(default_factory=dict)
    """By name, in lower case."""
    body: bytes = b""
    keep_alive: bool = False
    accepts_chunked: bool = False


class SampleConnection(asyncio.Protocol):
    """One client's connection. It passes requests to `handle` one at a time, so that responses stay in order.

    The `on_*` methods are the parser's callbacks.
    """

    transport: asyncio.Transport

    def __init__(self, handle: Callable[[SampleRequest], None], extra_headers: Callable[[], bytes]) -> None:
        """`extra_headers` returns header lines to add to a response, each with its CRLF."""
        self._handle = handle
        self._extra_headers = extra_headers
        self._parser = httptools.HttpRequestParser(self)
        self._reading = SampleRequest(self)
        self._pending: deque[SampleRequest] = deque()  # complete requests with no complete response yet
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
            pass  # it is served as a plain request, and then the connection closes
        except httptools.HttpParserError:
            self._refuse(400)
        if self._head_bytes > MAX_HEAD_BYTES:
            self._refuse(431)
        elif len(self._pending) > MAX_PIPELINED_REQUESTS:
            self.transport.close()

    def on_url(self, part: bytes) -> None:
        self._reading.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._in_body:
            return  # a trailer: keeping these would get around MAX_HEAD_BYTES
        name = name.lower()
        self._reading.headers[name] = value
        if name == b"expect" and not self._pending:
            self.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def on_headers_complete(self) -> None:
        request, parser = self._reading, self._parser
        self._head_bytes, self._in_body = 0, True
        request.method = parser.get_method()
        request.accepts_chunked = parser.get_http_version() == "1.1"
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
        """Send one line of a streamed 200 response to the oldest pending request. `respond` sends the last line."""
        request = self._pending[0]
        if self.is_open:
            framing = b"Transfer-Encoding: chunked\r\n" if request.accepts_chunked else b""
            head = b"" if self._streaming else self._head(request, 200, b"application/x-ndjson", framing)
            self._streaming = True
            self.transport.write(head + _chunk(request, _json_line(content)))

    def respond(self, status: int, content: dict[str, Any]) -> None:
        """Send or complete the response to the oldest pending request, and move on to the next request."""
        request, body = self._pending.popleft(), _json_line(content)
        if not self.is_open:
            return
        if self._streaming:
            self._streaming = False
            self.transport.write(_chunk(request, body) + _chunk(request, b""))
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
        """Close the connection after a bad request, with an error response unless that would overtake another."""
        if self.is_open and not self._pending:
            head = b"HTTP/1.1 %d %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
            self.transport.write(head % (status, _PHRASES[status]))
        self.transport.close()


def _json_line(content: dict[str, Any]) -> bytes:
    return json.dumps(content).encode() + b"\n"


def _chunk(request: SampleRequest, data: bytes) -> bytes:
    """Frame part of a streamed body. Empty `data` ends a chunked body; an HTTP/1.0 body ends with the connection."""
    if request.method == b"HEAD":
        return b""
    return b"%x\r\n%s\r\n" % (len(data), data) if request.accepts_chunked else data
