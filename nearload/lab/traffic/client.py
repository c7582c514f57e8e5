"""The load generator's HTTP/1.1 client, which `load.py` drives.

It is written for measuring. It uses little processor time, never retries, and never makes a request wait for a
connection: it reuses an idle one, or opens another. Response bodies are read and dropped.
"""

import asyncio
import ssl
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast
from urllib.parse import quote, unquote, urlsplit

import httptools

from nearload.lab.traffic.workload import SITE_HEADER

MAX_IDLE_S = 1.5
"""Shorter than the keep-alive timeout of common servers, so that a request does not race the server's close."""
_SITE_KEY = SITE_HEADER.lower().encode()
_TARGET_CHARACTERS = "!#$%&'()*+,/:;=?@[]~"  # left as they are when a request target is percent-encoded


class CallResult(NamedTuple):
    """How a request ended. `RequestRecord` in `load.py` describes the fields."""

    status: int | None
    error: str | None
    site: str | None


class _Origin(NamedTuple):
    host: str
    port: int
    tls: bool


@dataclass(eq=False, slots=True)
class _Call:
    """A request that has not ended."""

    message: bytes
    deadline_s: float
    report: Callable[[CallResult], None]
    connecting: asyncio.Task[None] | None = None
    connection: "_Connection | None" = None


def _split(url: str) -> tuple[_Origin, str, str]:
    """Return the server to connect to, the value of the Host header, and the request target."""
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and "@" not in parts.netloc:
            tls = parts.scheme == "https"
            target = quote((parts.path or "/") + (f"?{parts.query}" if parts.query else ""), _TARGET_CHARACTERS)
            return _Origin(parts.hostname, parts.port or (443 if tls else 80), tls), parts.netloc, target
    except ValueError:
        pass
    raise ValueError(f"{url!r} is not a URL of the form http://host:port/path")


class LoadClient:
    """Sends requests to `urls`, which it parses once. It raises ValueError for a URL that it cannot use."""

    def __init__(self, urls: Iterable[str]) -> None:
        self._urls = {url: _split(url) for url in urls}
        self._idle: defaultdict[_Origin, list[_Connection]] = defaultdict(list)
        self._calls: dict[_Call, None] = {}  # an ordered set, oldest first
        self._tls = ssl.create_default_context() if any(server.tls for server, *_ in self._urls.values()) else None

    def send(
        self,
        method: str,
        url: str,
        headers: Mapping[str, str],
        body: bytes,
        deadline_s: float,
        report: Callable[[CallResult], None],
    ) -> None:
        """Start a request. `report` is called exactly once, when the request ends in any way."""
        server, authority, target = self._urls[url]
        head = f"{method} {target} HTTP/1.1\r\n" + "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        if "host" not in map(str.lower, headers):
            head += f"Host: {authority}\r\n"
        if body or method in ("POST", "PUT", "PATCH"):
            head += f"Content-Length: {len(body)}\r\n"
        call = _Call(f"{head}\r\n".encode() + body, deadline_s, report)
        self._calls[call] = None
        idle = self._idle[server]
        while idle:
            connection = idle.pop()
            if time.monotonic() - connection.idle_since < MAX_IDLE_S and not connection.transport.is_closing():
                connection.begin(call)
                return
            connection.transport.close()
        call.connecting = asyncio.create_task(self._connect(server, call))

    def expire(self, now_s: float) -> None:
        """Time out the requests whose deadline has passed. Deadlines must rise in the order of sending."""
        while self._calls and (oldest := next(iter(self._calls))).deadline_s <= now_s:
            self._give_up(oldest, "timeout")

    def close(self) -> None:
        for call in list(self._calls):
            self._give_up(call, "abandoned")
        for idle in self._idle.values():
            while idle:
                idle.pop().transport.abort()

    def end(self, call: _Call, result: CallResult) -> None:
        """Report the result of `call`, unless one has been reported already."""
        if call in self._calls:
            del self._calls[call]
            call.report(result)

    def _give_up(self, call: _Call, error: str) -> None:
        self.end(call, CallResult(None, error, None))
        if call.connection:
            call.connection.transport.abort()
        elif call.connecting:
            call.connecting.cancel()

    async def _connect(self, server: _Origin, call: _Call) -> None:
        try:
            _, connection = await asyncio.get_running_loop().create_connection(
                lambda: _Connection(self, self._idle[server]),
                server.host,
                server.port,
                ssl=self._tls if server.tls else None,
            )
        except (OSError, UnicodeError) as error:
            self.end(call, CallResult(None, _cause(error), None))
        else:
            connection.begin(call)


def _cause(error: Exception | None) -> str:
    """A short name for why a connection failed. With no `error`, the server closed it in an orderly way."""
    if isinstance(error, ConnectionRefusedError):
        return "refused"
    if isinstance(error, ConnectionError):
        return "reset"
    return "closed" if error is None else getattr(error, "strerror", None) or type(error).__name__


class _Connection(asyncio.Protocol):
    """A connection that carries one request at a time, and waits in `pool` between them.

    The `on_*` methods are the parser's callbacks.
    """

    transport: asyncio.Transport

    def __init__(self, client: LoadClient, pool: list["_Connection"]) -> None:
        self.idle_since = 0.0
        self._client = client
        self._pool = pool
        self._call: _Call | None = None
        self._status: int | None = None
        self._site: str | None = None
        self._framed = False  # without Content-Length or Transfer-Encoding, a body ends when the connection does

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def begin(self, call: _Call) -> None:
        call.connection, self._call = self, call
        self._status = self._site = None
        self._framed = False
        # A new parser each time, since one that has read a response to HEAD still waits for the body.
        self._parser = httptools.HttpResponseParser(self)
        if self.transport.is_closing():
            self._end("closed")
        else:
            self.transport.write(call.message)

    def data_received(self, data: bytes) -> None:
        if self._call is None:
            self.transport.abort()
            return
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._end("malformed")
            self.transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        ends_at_close = self._status is not None and not self._framed and error is None
        self._end(None if ends_at_close else _cause(error))

    def on_header(self, name: bytes, value: bytes) -> None:
        name = name.lower()
        if name == _SITE_KEY:
            self._site = unquote(value.decode("latin-1"))
        elif name in (b"content-length", b"transfer-encoding"):
            self._framed = True

    def on_headers_complete(self) -> None:
        if self._parser.get_status_code() >= 200:  # an interim (1xx) response is skipped
            self._status = self._parser.get_status_code()
            if self._call and self._call.message.startswith(b"HEAD "):
                self.on_message_complete()

    def on_message_complete(self) -> None:
        if self._call and self._status is not None:
            self._end(None)
            if self._parser.should_keep_alive() and not self.transport.get_write_buffer_size():
                self.idle_since = time.monotonic()
                self._pool.append(self)
            else:
                self.transport.abort()

    def _end(self, error: str | None) -> None:
        if call := self._call:
            self._call = None
            self._client.end(call, CallResult(self._status, error, self._site))
