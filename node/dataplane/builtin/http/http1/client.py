"""A connection to a backend or a peer. It carries one request at a time, and goes back to its pool in between."""

import asyncio
import os
from collections.abc import Callable

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection import BaseConnection, Runtime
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
from node.dataplane.builtin.http.logins import auth_continues
from node.dataplane.builtin.http.streams import ResponseReceiver

FLUSH_TIMEOUT_S = 5.0
MAX_READ_AFTER_ERROR_BYTES = 65_536
PEER_HEAD_ROOM_BYTES = 1024  # for the fields that the peer added


class Http1Client(BaseConnection):
    """The connection is also the `Upstream` of its current request."""

    __slots__ = (
        *(
            "_body",
            "_head",
            "_response_deferred",
            "_receiver",
            "_release",
            "_reserved",
            "_sent_all",
            "_to_peer",
            "_tunnel",
        ),
        *("_unread", "response", "idle_since", "origin", "reused"),
    )
    _head: RequestHead
    response: ResponseHead
    """The latest final one."""

    def __init__(self, runtime: Runtime, release: Callable[["Http1Client", float], None], to_peer: bool) -> None:
        """`release` is called each time that the connection is fit for another request."""
        super().__init__(runtime)
        self._release = release
        self._to_peer = to_peer
        self._receiver: ResponseReceiver | None = None
        self._body: BodyReader | None = None
        """Reads the answer's body, from its head to its end."""
        self._unread = b""
        self._sent_all = self._reserved = self._tunnel = False
        self._response_deferred = False
        """The answer has come, and is left unread until the request has been sent whole."""
        self.reused = False
        """It has lain idle or served before, and nothing has come since. The other end may have closed it."""
        self.idle_since = 0.0
        self.origin: tuple[str, object] = ("", None)
        """The address and the TLS context that it was dialled with."""

    async def handshake(self) -> None:
        """HTTP/1 has none."""

    def open_stream(self) -> "Http1Client":
        return self

    def reserve(self, release: Callable[["Http1Client", float], None]) -> None:
        """From now on it goes back to this keeper, and never to its pool."""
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
            self.close()  # nobody asked, so whatever follows could be taken for the next request's answer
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
            if response.length == len(data) and response.status != 101:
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
        """The final head, once it is whole. What follows it is left in `_unread`."""
        data = self._unread + data
        max_bytes = self.runtime.limits.header_bytes + (PEER_HEAD_ROOM_BYTES if self._to_peer else 0)
        self.reused = False
        while True:
            end = data.find(END_OF_HEAD, 0, max_bytes)
            try:
                response = parse_response(data[:end], self._head.method) if end >= 0 else None
            except FaultError:
                response = None
            if response is not None:
                rest = data[end + 4 :]
            elif (regular := normalise_head(data, max_bytes)) is not None:
                response, rest = parse_response(regular[0], self._head.method), regular[1]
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
                self._unread, self._response_deferred = data, True
                self.set_reading(False)
                return None
            self._unread = rest
            return response

    def _needs_whole_request(self, response: ResponseHead) -> bool:
        """An early answer ends the connections on its way, and a tunnel or the next step of a login needs them."""
        return response.status == 101 or (self._reserved and response.keep_alive and auth_continues(response))

    def _finish(self, nothing_follows: bool, now: float) -> None:
        self._receiver = self._body = None
        in_step = nothing_follows and self._sent_all and not (self._head.length and self._body_may_be_unread())
        if in_step and self.response.keep_alive:
            if not self.reading:
                self.set_reading(True)
            self._release(self, now)
        else:
            self.close()

    def _body_may_be_unread(self) -> bool:
        """A backend that refused a request before its body may or may not take that body for the next request."""
        if self._reserved:
            return False  # it could mislead no other client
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
        elif clean and type(self._body) is BodyReader:
            self.close()
            receiver.response_body(b"", b"", now)
        else:
            self._fail(Fault.INCOMPLETE, now)

    def _read_after_error(self) -> None:
        """A backend that refuses an upload and closes makes our next write fail while its answer is still unread."""
        try:
            if self.transport.get_extra_info("sslcontext") is not None:
                return
            data = os.read(self.transport.get_extra_info("socket").fileno(), MAX_READ_AFTER_ERROR_BYTES)
        except (OSError, AttributeError):
            return
        if data:
            self._sent_all = False
            self._receive(data, self.clock())

    def pause_writing(self) -> None:
        self.blocked = True

    def resume_writing(self) -> None:
        self.blocked = False
        if self._receiver is not None:
            self._receiver.upstream_ready(self.clock())
