"""A connection to a backend or a peer. It carries one request at a time, and goes back to its pool in between."""

import asyncio
import os
from collections.abc import Callable

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection import Connection, Runtime
from node.dataplane.builtin.http.heads import STREAMED, AnswerHead, RequestHead
from node.dataplane.builtin.http.http1.bodies import Body, body_of, in_chunks
from node.dataplane.builtin.http.http1.heads import END_OF_HEAD, check_unfinished_answer, format_request, parse_answer
from node.dataplane.builtin.http.streams import AnswerReceiver

FLUSH_S = 5.0
MAX_SALVAGED_BYTES = 65_536
PEER_HEAD_ROOM_BYTES = 1024  # for the fields that the peer added


class Http1Client(Connection):
    """The connection is also the `Upstream` of its current request."""

    __slots__ = (
        *("_answer", "_body", "_head", "_receiver", "_release", "_sent_all", "_to_peer", "_unread", "idle_since"),
        *("origin", "reused"),
    )
    _head: RequestHead
    _answer: AnswerHead

    def __init__(self, runtime: Runtime, release: Callable[["Http1Client", float], None], to_peer: bool) -> None:
        """`release` is called each time that the connection is fit for another request."""
        super().__init__(runtime)
        self._release = release
        self._to_peer = to_peer
        self._receiver: AnswerReceiver | None = None
        self._body: Body | None = None
        """Reads the answer's body, from its head to its end."""
        self._unread = b""
        self._sent_all = False
        self.reused = False
        """It has lain idle or served before, and nothing has come since. The other end may have closed it."""
        self.idle_since = 0.0
        self.origin: tuple[str, object] = ("", None)
        """The address and the TLS context that it was dialled with."""

    async def handshake(self) -> None:
        """HTTP/1 has none."""

    def open_stream(self) -> "Http1Client":
        return self

    # As an Upstream.

    def send_request(
        self, receiver: AnswerReceiver, head: RequestHead, fields: bytes, data: bytes, end: bytes | None, now: float
    ) -> None:
        self._receiver = receiver
        self._head = head
        self._sent_all = end is not None
        self.write_soon(format_request(head, fields, in_chunks(data, end) if head.length == STREAMED else data))

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None:
        self._sent_all = end is not None
        self.write(in_chunks(data, end) if self._head.length == STREAMED else data)
        if (
            end is not None
            and self._head.upgrade
            and self.transport.can_write_eof()
            and not self.transport.is_closing()
        ):
            self.transport.write_eof()

    def throttle(self, paused: bool) -> None:
        self.set_reading(not paused)

    def cancel(self, now: float) -> None:
        self.close()

    def close(self) -> None:
        self._receiver = None
        self.unwritten = b""
        if not self.transport.is_closing():
            if self.transport.get_write_buffer_size():
                asyncio.get_running_loop().call_later(FLUSH_S, self.transport.abort)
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
                receiver.answer_body(data, body.end, now)
                return
            answer = self._read_head(receiver, data, now)
            if answer is None:
                return
            self._answer = answer
            data, self._unread = self._unread, b""
            if answer.length == len(data) and answer.status != 101:
                self._finish(True, now)
                receiver.answer_head(answer, data, b"", now)
                return
            self._body = body = Body() if answer.status == 101 else body_of(answer.length)
            data = body.feed(data)
        except FaultError as error:
            self._fail(Fault.BAD_ANSWER if error.fault is Fault.BAD_CHUNK else error.fault, now)
            return
        if body.end is not None:
            self._finish(not body.rest, now)
        receiver.answer_head(answer, data, body.end, now)

    def _read_head(self, receiver: AnswerReceiver, data: bytes, now: float) -> AnswerHead | None:
        """The final head, once it is whole. What follows it is left in `_unread`."""
        data = self._unread + data
        max_bytes = self.runtime.limits.header_bytes + (PEER_HEAD_ROOM_BYTES if self._to_peer else 0)
        self.reused = False
        while (end := data.find(END_OF_HEAD, 0, max_bytes)) >= 0:
            answer = parse_answer(data[:end], self._head.method)
            self._unread = data = data[end + 4 :]
            if answer.status >= 200:
                return answer
            if answer.status == 101:
                if not self._head.upgrade or answer.held.get(b"upgrade", b"").lower() != self._head.upgrade:
                    raise FaultError(Fault.BAD_ANSWER)
                return answer
            receiver.interim(answer, now)
        self._unread = data
        check_unfinished_answer(data, max_bytes)
        return None

    def _finish(self, nothing_follows: bool, now: float) -> None:
        self._receiver = self._body = None
        in_step = nothing_follows and self._sent_all and not (self._head.length and self._body_in_doubt())
        if in_step and self._answer.keep_alive:
            if not self.reading:
                self.set_reading(True)
            self._release(self, now)
        else:
            self.close()

    def _body_in_doubt(self) -> bool:
        """A backend that refused a request before its body may or may not take that body for the next request."""
        return self.transport.get_write_buffer_size() > 0 or (self._answer.status >= 300 and not self._to_peer)

    def _fail(self, fault: Fault, now: float) -> None:
        receiver = self._receiver
        self.close()
        if receiver is not None:
            receiver.upstream_failed(fault, now)

    def eof_received(self) -> None:
        self._disconnected(clean=True)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._receiver is not None and exc is not None:
            self._salvage()
        self._disconnected(clean=exc is None)

    def _disconnected(self, clean: bool) -> None:
        receiver, now = self._receiver, self.clock()
        if receiver is None:
            return
        if self._body is None:
            self._fail(Fault.STALE if self.reused else Fault.CLOSED, now)
        elif clean and type(self._body) is Body:
            self.close()
            receiver.answer_body(b"", b"", now)
        else:
            self._fail(Fault.INCOMPLETE, now)

    def _salvage(self) -> None:
        """A backend that refuses an upload and closes makes our next write fail while its answer is still unread."""
        try:
            if self.transport.get_extra_info("sslcontext") is not None:
                return
            data = os.read(self.transport.get_extra_info("socket").fileno(), MAX_SALVAGED_BYTES)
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
