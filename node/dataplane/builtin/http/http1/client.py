"""An HTTP/1.1 connection to the next hop: a backend or a peer site.

The pool in `upstream/pool.py` opens it and lends it out for one request at a time. When the response ends, the
connection returns itself to the pool, but only if both sides are certain to agree on where the next message starts.
Otherwise it closes, since one user could get another's response.
"""

import asyncio
import os
from collections.abc import Callable

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection import BaseConnection, Runtime
from node.dataplane.builtin.http.connection_auth import auth_continues
from node.dataplane.builtin.http.heads import STREAMED, RequestHead, ResponseHead
from node.dataplane.builtin.http.http1.bodies import BodyReader, body_reader, encode_chunk
from node.dataplane.builtin.http.http1.heads import (
    END_OF_HEAD,
    check_unfinished_response,
    format_request,
    normalise_head,
    parse_response,
    switches_as_offered,
)
from node.dataplane.builtin.http.streams import ResponseReceiver

FLUSH_TIMEOUT_S = 5.0  # how long a closing connection may take to send what is still buffered
MAX_READ_AFTER_ERROR_BYTES = 65_536
PEER_HEAD_ROOM_BYTES = 1024  # allowed beyond limits.header_bytes, for the headers that a peer adds to a response


class Http1Client(BaseConnection):
    """The connection, which is also the `Upstream` of its current request."""

    __slots__ = (
        "_body", "_head", "_receiver", "_release", "_reserved", "_response_deferred", "_sent_all", "_to_peer",
        "_tunnel", "_unread", "idle_since", "origin", "response", "reused",
    )  # fmt: skip
    _head: RequestHead
    response: ResponseHead
    """The head of the latest final response."""

    def __init__(self, runtime: Runtime, release: Callable[["Http1Client", float], None], to_peer: bool) -> None:
        """`release` is called each time that the connection is ready for another request."""
        super().__init__(runtime)
        self._release = release
        self._to_peer = to_peer
        self._receiver: ResponseReceiver | None = None
        self._body: BodyReader | None = None
        """Set while a response body is being read."""
        self._unread = b""
        self._sent_all = self._reserved = self._tunnel = False
        self._response_deferred = False
        """Whether a response has arrived early, and waits in `_unread` until the whole request has been sent."""
        self.reused = False
        """Whether it came from the pool and has received nothing since. A close may then be a keep-alive race."""
        self.idle_since = 0.0
        self.origin: tuple[str, object] = ("", None)
        """The IP address and TLS context that it was opened with, so that it can be closed when either changes."""

    async def handshake(self) -> None:
        """Do nothing. This and `open_stream` let callers treat both HTTP versions alike."""

    def open_stream(self) -> "Http1Client":
        return self

    def reserve(self, release: Callable[["Http1Client", float], None]) -> None:
        """Dedicate the connection to one client, for connection-based authentication. `release` replaces the pool's."""
        self._release = release
        self._reserved = True

    # As an Upstream.

    @property
    def can_half_close(self) -> bool:
        return self.transport.can_write_eof()

    def send_request(
        self, receiver: ResponseReceiver, head: RequestHead, headers: bytes, data: bytes, end: bytes | None, now: float
    ) -> None:
        self._receiver = receiver
        self._head = head
        self._sent_all = end is not None
        self.write_soon(format_request(head, headers, encode_chunk(data, end) if head.length == STREAMED else data))

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None:
        self._sent_all = end is not None
        self.write(encode_chunk(data, end) if self._head.length == STREAMED and not self._tunnel else data)
        if end is None:
            return
        if self._response_deferred:
            asyncio.get_running_loop().call_soon(self._read_deferred)
        elif self._tunnel and self.can_half_close and not self.transport.is_closing():
            self.transport.write_eof()

    def _read_deferred(self) -> None:
        self._response_deferred = False
        self.set_reading(True)
        self._receive(b"", self.clock())

    def throttle(self, paused: bool) -> None:
        self.set_reading(not paused)

    def cancel(self, now: float) -> None:
        self.close()

    def close(self) -> None:
        self._receiver = None
        self.unwritten = b""
        if not self.transport.is_closing():
            if self.transport.get_write_buffer_size():
                asyncio.get_running_loop().call_later(FLUSH_TIMEOUT_S, self.transport.abort)
            self.transport.close()

    # From the socket.

    def buffer_updated(self, nbytes: int) -> None:
        self._receive(self.runtime.read_buffer[:nbytes].tobytes(), self.clock())

    def _receive(self, data: bytes, now: float) -> None:
        receiver, body = self._receiver, self._body
        if receiver is None:
            self.close()  # unsolicited bytes could be taken for the response to the next request
            return
        try:
            if body is not None:
                data = body.feed(data)
                if body.end is not None:
                    self._finish(not body.rest, now)
                receiver.response_body(data, body.end, now)
                return
            response = self._read_head(receiver, data, now)
            if response is None:
                return
            self.response = response
            data, self._unread = self._unread, b""
            if response.length == len(data) and response.status != 101:  # the common case needs no body reader
                self._finish(True, now)
                receiver.response_head(response, data, b"", now)
                return
            self._tunnel = response.status == 101
            self._body = body = BodyReader() if self._tunnel else body_reader(response.length, lenient=True)
            data = body.feed(data)
        except FaultError as error:
            self._fail(Fault.BAD_ANSWER if error.fault is Fault.BAD_CHUNK else error.fault, now)
            return
        if body.end is not None:
            self._finish(not body.rest, now)
        receiver.response_head(response, data, body.end, now)

    def _read_head(self, receiver: ResponseReceiver, data: bytes, now: float) -> ResponseHead | None:
        """Deliver any interim responses, and return the final head once it is complete. The rest stays in `_unread`."""
        data = self._unread + data
        max_bytes = self.runtime.limits.header_bytes + (PEER_HEAD_ROOM_BYTES if self._to_peer else 0)
        self.reused = False
        while True:
            end = data.find(END_OF_HEAD, 0, max_bytes)
            try:
                response = parse_response(data[:end], self._head.method) if end >= 0 else None
            except FaultError:
                response = None  # it may yet parse once it is normalised
            if response is not None:
                rest = data[end + 4 :]  # after END_OF_HEAD
            elif (normalised := normalise_head(data, max_bytes)) is not None:
                repaired, rest = normalised
                response = parse_response(repaired, self._head.method)
            else:
                self._unread = data
                check_unfinished_response(data, max_bytes)
                return None
            if response.status < 200:
                if response.status != 101:
                    self._unread = data = rest
                    receiver.interim(response, now)
                    continue
                if not switches_as_offered(response, self._head):
                    raise FaultError(Fault.BAD_ANSWER)
            if not self._sent_all and self._needs_whole_request(response):
                self._unread = data
                self._response_deferred = True
                self.set_reading(False)
                return None
            self._unread = rest
            return response

    def _needs_whole_request(self, response: ResponseHead) -> bool:
        """Whether to defer a response that arrived before the request was sent in full.

        An early response closes the connections on its path, but a tunnel or an authentication handshake needs them
        open.
        """
        return response.status == 101 or (self._reserved and response.keep_alive and auth_continues(response))

    def _finish(self, nothing_follows: bool, now: float) -> None:
        """The response has ended: release the connection if it is safe to reuse, and close it otherwise."""
        self._receiver = self._body = None
        in_sync = nothing_follows and self._sent_all and not (self._head.length and self._body_may_be_unread())
        if in_sync and self.response.keep_alive:
            if not self.reading:
                self.set_reading(True)
            self._release(self, now)
        else:
            self.close()

    def _body_may_be_unread(self) -> bool:
        """Whether the backend may have responded without reading the body, which it could then parse as a request."""
        if self._reserved:
            return False  # no other client will use this connection
        return self.transport.get_write_buffer_size() > 0 or (self.response.status >= 300 and not self._to_peer)

    def _fail(self, fault: Fault, now: float) -> None:
        receiver = self._receiver
        self.close()
        if receiver is not None:
            receiver.upstream_failed(fault, now)

    def eof_received(self) -> None:
        self._disconnected(clean=True)

    def connection_lost(self, exc: Exception | None) -> None:
        self.runtime.forget(self)
        if self._receiver is not None and exc is not None:
            self._read_after_error()
        self._disconnected(clean=exc is None)

    def _disconnected(self, clean: bool) -> None:
        receiver, now = self._receiver, self.clock()
        if receiver is None:
            return
        if self._body is None:
            self._fail(Fault.STALE if self.reused else Fault.CLOSED, now)
        elif clean and type(self._body) is BodyReader:  # the only kind of body that a close completes
            self.close()
            receiver.response_body(b"", b"", now)
        else:
            self._fail(Fault.INCOMPLETE, now)

    def _read_after_error(self) -> None:
        """Read a response that is still in the socket after an error.

        A backend that rejects an upload and closes makes our next write fail, and the event loop then stops reading.
        """
        try:
            if self.transport.get_extra_info("sslcontext") is not None:
                return
            data = os.read(self.transport.get_extra_info("socket").fileno(), MAX_READ_AFTER_ERROR_BYTES)
        except (OSError, AttributeError):
            return
        if data:
            self._sent_all = False
            self._receive(data, self.clock())

    def resume_writing(self) -> None:
        self.blocked = False
        if self._receiver is not None:
            self._receiver.upstream_ready(self.clock())
