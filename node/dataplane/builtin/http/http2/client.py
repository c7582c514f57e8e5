"""An HTTP/2 connection to a backend, which many requests share."""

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
INITIAL_WINDOW_BYTES = 8192  # a backend is near, so a small window costs little time
SILENCE_S = 1.0  # a connection that said nothing during a whole request this long may be dead, and gets no more
_FAULT_OF_RESET: dict[int, Fault] = {
    ErrorCodes.REFUSED_STREAM: Fault.REFUSED_STREAM,
    ErrorCodes.CANCEL: Fault.CANCELLED,
}


class ClientStream(Stream):
    """An `Upstream`."""

    __slots__ = (
        "_connection",
        "_interims",
        "_lost",
        "_method",
        "_opened_at",
        "_receiver",
        "_response",
        "_response_delivered",
    )
    can_half_close = True

    def __init__(self, connection: "Http2Client", stream_id: int, now: float) -> None:
        super().__init__(connection, stream_id, now)
        self._connection = connection
        self._opened_at = now
        self._method = b""
        self._receiver: ResponseReceiver | None = None
        self._interims: list[ResponseHead] = []
        self._response: ResponseHead | None = None
        """The final head, from its arrival until it is delivered."""
        self._response_delivered = False
        self._lost: Fault | None = None
        """Why no more will arrive."""

    def send_request(
        self, receiver: ResponseReceiver, head: RequestHead, headers: bytes, data: bytes, end: bytes | None, now: float
    ) -> None:
        self._receiver = receiver
        self._method = head.method
        self.send_head(format_request(head, self._connection.scheme, headers), data, end, now)

    def cancel(self, now: float) -> None:
        self._receiver = None
        if self._connection.received_at <= self._opened_at < now - SILENCE_S:
            self._connection.retired = True
        self.send_reset(ErrorCodes.CANCEL, now)
        self._connection.settle(now)

    def head_arrived(self, headers: list[HeaderPair], ended: bool) -> None:
        try:
            response = parse_response(headers, ended, self._method, self.session.runtime.limits.header_bytes)
        except FaultError as error:
            self.fault = error.fault
            return
        if response.status < 200:
            self._interims.append(response)
        else:
            self._response, self.bytes_expected = response, response.length

    def reset_arrived(self, code: int, now: float) -> None:
        fault = _FAULT_OF_RESET.get(code, Fault.RESET)
        # A backend that has begun to answer has seen the request, whatever it says.
        self.lose(
            Fault.RESET if fault is Fault.REFUSED_STREAM and (self._response_delivered or self._response) else fault,
            now,
        )

    def lose(self, fault: Fault, now: float) -> None:
        self._lost = fault
        self.mark_closed(now)

    def connection_ended(self, fault: Fault, now: float) -> None:
        # It had served before, and has said nothing since this request, so it may have been dead already.
        stale = self.id > 1 and self._connection.received_at <= self._opened_at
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
            self.send_reset(ErrorCodes.CANCEL, now)  # if it is still open: the answer came before the request's end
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
    def __init__(self, runtime: Runtime, release: Callable[["Http2Client", float], None]) -> None:
        """`release` is called whenever the connection may have room for another stream."""
        super().__init__(runtime)
        self._release = release
        self._got_settings: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self.retired = False
        """It takes no new stream, and closes after its last."""
        self.received_at = self.idle_since = 0.0
        self.origin: tuple[str, object] = ("", None)
        """The address and the TLS context that it was dialled with."""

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
        if self.blocked and self.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            return False
        allowed = min(MAX_STREAMS, self.h2.remote_settings.max_concurrent_streams)
        return len(self.streams) < allowed and not self.retired and not self.transport.is_closing()

    def open_stream(self) -> ClientStream:
        """Its request must be sent before another stream is opened."""
        stream_id = self.h2.get_next_available_stream_id()
        self.retired = self.retired or stream_id == LAST_STREAM_ID
        self.streams[stream_id] = stream = ClientStream(self, stream_id, self.clock())
        return stream

    def settle(self, now: float) -> None:
        """Streams may have ended. This comes after the frames that say so, or the backend would count one too many."""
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
