"""An HTTP/2 connection to a backend, which many requests share, and its streams.

The pool in `upstream/pool.py` opens the connection, and calls `open_stream` for each request while `has_room` is true.
When a stream fails, the fault tells the proxy layer whether the backend can have processed the request, and so whether
a retry is safe (RFC 9113, 8.7).
"""

import asyncio
from collections.abc import Callable

from h2.errors import ErrorCodes
from h2.settings import SettingCodes

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection import Runtime
from node.dataplane.builtin.http.heads import RequestHead, ResponseHead
from node.dataplane.builtin.http.http2.compression import HeaderPair
from node.dataplane.builtin.http.http2.heads import format_request, parse_response
from node.dataplane.builtin.http.http2.session import LAST_STREAM_ID, MAX_UNSENT_BYTES, Session
from node.dataplane.builtin.http.http2.stream import Stream
from node.dataplane.builtin.http.streams import ResponseReceiver

MAX_STREAMS = 1000  # on one connection, if the backend allows as many
INITIAL_WINDOW_BYTES = 8192  # saves memory, and costs little time because the round trip to a backend is short
# If a request is cancelled after this long, and its connection received nothing at all meanwhile, the connection may be
# dead and is retired.
SILENCE_S = 1.0
_FAULT_OF_RESET: dict[int, Fault] = {
    ErrorCodes.REFUSED_STREAM: Fault.REFUSED_STREAM,
    ErrorCodes.CANCEL: Fault.CANCELLED,
}


class ClientStream(Stream):
    """One request to the backend. It implements `Upstream`."""

    __slots__ = ("_interims", "_lost", "_method", "_opened_at", "_receiver", "_response", "_response_delivered")
    session: "Http2Client"
    can_half_close = True

    def __init__(self, session: "Http2Client", stream_id: int, now: float) -> None:
        super().__init__(session, stream_id, now)
        self._opened_at = now
        self._method = b""
        self._receiver: ResponseReceiver | None = None
        self._interims: list[ResponseHead] = []
        self._response: ResponseHead | None = None
        """The final head, from its arrival until it is delivered."""
        self._response_delivered = False
        self._lost: Fault | None = None
        """Why the stream ended early. It is reported after whatever arrived before it."""

    def send_request(
        self, receiver: ResponseReceiver, head: RequestHead, headers: bytes, data: bytes, end: bytes | None, now: float
    ) -> None:
        self._receiver = receiver
        self._method = head.method
        self.send_head(format_request(head, self.session.scheme, headers), data, end, now)

    def cancel(self, now: float) -> None:
        self._receiver = None
        if self.session.received_at <= self._opened_at < now - SILENCE_S:
            self.session.retired = True
        self.send_reset(ErrorCodes.CANCEL, now)
        self.session.settle(now)

    def head_arrived(self, headers: list[HeaderPair], ended: bool) -> None:
        try:
            response = parse_response(headers, ended, self._method, self.session.runtime.limits.header_bytes)
        except FaultError as error:
            self.fault = error.fault
            return
        if response.status < 200:
            self._interims.append(response)
        else:
            self._response = response
            self.bytes_expected = response.length

    def reset_arrived(self, code: int, now: float) -> None:
        self._lost = _FAULT_OF_RESET.get(code, Fault.RESET)
        if self._lost is Fault.REFUSED_STREAM and (self._response_delivered or self._response):
            self._lost = Fault.RESET  # a backend that began to respond has seen the request, so a retry is not safe
        self.mark_closed(now)

    def connection_ended(self, fault: Fault, now: float) -> None:
        # A reused connection that has received nothing since this request was sent may have been dead before it.
        stale = self.id > 1 and self.session.received_at <= self._opened_at
        self._lost = Fault.INCOMPLETE if self._response_delivered else Fault.STALE if stale else fault
        self.deliver(now)

    def deliver(self, now: float) -> None:
        while self._interims and self._receiver is not None:
            self._receiver.interim(self._interims.pop(0), now)
        receiver = self._receiver
        if receiver is None:
            return
        if self.fault is not None:
            self._fail(receiver, self.fault if self.fault.status >= 500 else Fault.BAD_ANSWER, now)
            return
        response, self._response = self._response, None
        data, end = self.take_arrived()
        if end is not None:
            self._receiver = None
            self.send_reset(ErrorCodes.CANCEL, now)  # does nothing unless the response ended before the request
        if response is not None:
            self._response_delivered = True
            receiver.response_head(response, data, end, now)
        elif data or end is not None:
            receiver.response_body(data, end, now)
        if self._receiver is not None and self._lost is not None:
            self._fail(receiver, self._lost, now)
        self.update_window()
        self.flush(now)

    def _fail(self, receiver: ResponseReceiver, fault: Fault, now: float) -> None:
        self._receiver = None
        self.send_reset(ErrorCodes.PROTOCOL_ERROR, now)
        receiver.upstream_failed(fault, now)

    def ready(self, now: float) -> None:
        if self._receiver is not None:
            self._receiver.upstream_ready(now)


class Http2Client(Session[ClientStream]):
    """The connection to the backend."""

    def __init__(self, runtime: Runtime, release: Callable[["Http2Client", float], None]) -> None:
        """`release` is called whenever the connection may have room for another stream."""
        super().__init__(runtime)
        self._release = release
        self._got_settings: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self.retired = False
        """Whether the connection takes no new streams, and closes when its last one ends."""
        self.received_at = self.idle_since = 0.0
        self.origin: tuple[str, object] = ("", None)
        """The IP address and TLS context that it was opened with, so that it can be retired when either changes."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.scheme = b"https" if transport.get_extra_info("ssl_object") else b"http"
        settings = {SettingCodes.ENABLE_PUSH: 0, SettingCodes.INITIAL_WINDOW_SIZE: INITIAL_WINDOW_BYTES}
        self.begin(client_side=True, settings=settings)

    async def handshake(self) -> None:
        """Wait for the backend's settings, which show that it speaks HTTP/2 and how many streams it takes."""
        if not await self._got_settings:
            raise FaultError(Fault.NOT_HTTP2)

    @property
    def has_room(self) -> bool:
        """Whether another stream may be opened now."""
        if self.blocked and self.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            return False
        allowed = min(MAX_STREAMS, self.h2.remote_settings.max_concurrent_streams)
        return len(self.streams) < allowed and not self.retired and not self.transport.is_closing()

    def open_stream(self) -> ClientStream:
        """Open a stream. Send its request before opening another, since h2 takes an ID only when headers are sent."""
        stream_id = self.h2.get_next_available_stream_id()
        self.retired = self.retired or stream_id == LAST_STREAM_ID
        self.streams[stream_id] = stream = ClientStream(self, stream_id, self.clock())
        return stream

    def settle(self, now: float) -> None:
        """Offer the connection to the pool after streams may have ended, or close it if it is retired and empty.

        Call this only after queueing the frames that end those streams. Otherwise the backend would see one stream too
        many.
        """
        if not self.retired:
            self._release(self, now)
        elif not self.streams:
            self.close()

    def retire(self, now: float) -> None:
        self.retired = True
        self.settle(now)

    def close(self) -> None:
        self.retired = True
        if not self.transport.is_closing():
            self.send_goaway(0)
            self.transport.abort()

    def buffer_updated(self, nbytes: int) -> None:
        self.received_at = now = self.clock()
        if not self.transport.is_closing():
            self.receive(self.runtime.read_buffer[:nbytes].tobytes(), now)
            self.settle(now)

    def settings_changed(self, now: float) -> None:
        if not self._got_settings.done():
            self._got_settings.set_result(True)

    def stream_closed(self, stream: Stream, now: float) -> None:
        super().stream_closed(stream, now)
        self.idle_since = now

    def goaway_received(self, last_stream_id: int, now: float) -> None:
        self.retired = True
        for stream in [stream for stream in self.streams.values() if stream.id > last_stream_id]:
            stream.reset_arrived(ErrorCodes.REFUSED_STREAM, now)
            self.schedule_delivery(stream)

    def protocol_failed(self, now: float) -> None:
        self.transport.abort()
        self._end(Fault.BAD_ANSWER, now)

    def connection_lost(self, exc: Exception | None) -> None:
        self.runtime.forget(self)
        self._end(Fault.CLOSED, self.clock())

    def _end(self, fault: Fault, now: float) -> None:
        self.retired = True
        if not self._got_settings.done():
            self._got_settings.set_result(False)
        for stream in self.drop_streams(now):
            stream.connection_ended(fault, now)
