"""An HTTP/2 connection from a user, and its streams.

`listener.py` creates it when a connection opens with the HTTP/2 preface. Each stream goes to the listener's handler as
a request of its own, so the streams of one connection may run at different sites. A malformed request fails only its
stream.
"""

import asyncio

from h2.errors import ErrorCodes
from h2.exceptions import DenialOfServiceError, ProtocolError
from h2.settings import SettingCodes

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection import STOP_GRACE_S, ListenerState, ServerConnection
from node.dataplane.builtin.http.connection_auth import AUTHORIZATION, auth_continues
from node.dataplane.builtin.http.heads import RequestHead, ResponseHead
from node.dataplane.builtin.http.http2.compression import HeaderPair
from node.dataplane.builtin.http.http2.heads import format_response, looks_like_grpc, parse_request
from node.dataplane.builtin.http.http2.session import LAST_STREAM_ID, MAX_UNSENT_BYTES, Session
from node.dataplane.builtin.http.http2.stream import Stream
from node.dataplane.builtin.http.streams import ClientInfo, RequestReceiver

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
RESET_BURST_S = 5.0  # a burst of resets may use this many seconds' worth of limits.resets_per_s


class ServerStream(Stream):
    """One request from the user. It implements `Downstream`."""

    __slots__ = ("_has_connection_auth", "_head", "_is_grpc", "_is_head_request", "_opened", "_receiver", "client")
    session: "Http2Server"

    def __init__(self, session: "Http2Server", stream_id: int, now: float) -> None:
        super().__init__(session, stream_id, now)
        self.client = session.client
        self._head: RequestHead | None = None
        self._receiver: RequestReceiver | None = None
        self._opened = self._is_grpc = self._is_head_request = self._has_connection_auth = False

    def read_head(self, headers: list[HeaderPair], ended: bool) -> None:
        """Parse the request's headers. The request is opened or refused later, by `deliver`."""
        limits = self.session.runtime.limits
        self._is_head_request = (b":method", b"HEAD") in headers
        try:
            # Streams count against limits.connections, because each may need its own connection to the next hop.
            if self.session.listener.http2_streams > limits.connections:
                raise FaultError(Fault.TOO_MANY_CLIENTS)
            self._head = parse_request(headers, ended, limits.target_bytes, limits.header_bytes)
            self.bytes_expected = self._head.length
        except FaultError as error:
            self.fault = error.fault
            self._is_grpc = looks_like_grpc(headers)

    def deliver(self, now: float) -> None:
        if self.closed:
            self.abandon(now)
        elif not self._opened:
            self._opened = True
            self._open(now)
        else:
            self._pass_body(now)
            self.flush(now)

    def _open(self, now: float) -> None:
        handler = self.session.listener.handler
        if self._head is None:
            handler.refuse(self, self.fault or Fault.MALFORMED, self._is_grpc, now)
            return
        self._has_connection_auth = AUTHORIZATION in self._head.held
        if self._has_connection_auth and self._head.held[AUTHORIZATION][:4].lower() == b"ntlm":
            # NTLM always takes several round trips on one connection. Browsers retry in HTTP/1.1 on this error.
            self.send_reset(ErrorCodes.HTTP_1_1_REQUIRED, now)
            return
        self._receiver = handler.open(self, self._head, now)
        self._pass_body(now)
        if self._receiver is not None:
            self._receiver.start(now)

    def _pass_body(self, now: float) -> None:
        receiver, head = self._receiver, self._head
        data, end = self.take_arrived()
        if receiver is None or head is None:
            return
        if self.fault is not None:
            receiver.fail(self.fault, now)
        elif head.length and (data or end is not None):
            if end is not None:
                self._head = None  # so that the end is delivered only once
            receiver.request_body(data, end, now)
        self.update_window()

    def ready(self, now: float) -> None:
        if self._receiver is not None:
            self._receiver.client_ready(now)

    def all_sent(self, now: float) -> None:
        super().all_sent(now)
        # If the client is still sending, tell it that the rest of the request is not needed (RFC 9113, 8.1).
        self.send_reset(ErrorCodes.NO_ERROR, now)

    def abandon(self, now: float) -> None:
        receiver, self._receiver = self._receiver, None
        if receiver is not None:
            receiver.client_left(now)

    def sweep(self, now: float) -> None:
        """Time out a finished response whose last bytes wait for the client's window. No receiver is left to do so."""
        if self._receiver is None and now - self.active_at > self.session.runtime.timeouts.idle_s:
            self.send_reset(ErrorCodes.CANCEL, now)

    def send_interim(self, response: ResponseHead) -> None:
        if not self.closed and not self.session.blocked:
            self.session.h2.send_headers(self.id, format_response(response, b""))
            self.session.transmit()

    def send_response(self, response: ResponseHead, headers: bytes, data: bytes, end: bytes | None, now: float) -> None:
        if end is not None:
            self._receiver = None
        if self._has_connection_auth and auth_continues(response):
            self.send_reset(ErrorCodes.HTTP_1_1_REQUIRED, now)
            self.abandon(now)
        else:
            self.send_head(format_response(response, headers), b"" if self._is_head_request else data, end, now)

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None:
        if end is not None:
            self._receiver = None
        super().send_body(data, end, now)

    def retire(self) -> None:
        self.session.drain(self.session.runtime.clock())

    def reset(self, fault: Fault) -> None:
        self._receiver = None
        code = ErrorCodes.CANCEL if fault is Fault.CANCELLED else ErrorCodes.INTERNAL_ERROR
        self.send_reset(code, self.session.runtime.clock())


class Http2Server(ServerConnection, Session[ServerStream]):
    """The connection from the user. It takes over the transport of the `Http1Server` that saw the preface."""

    def __init__(self, listener: ListenerState, transport: asyncio.Transport, client: ClientInfo) -> None:
        super().__init__(listener)
        self.transport = transport
        self.client = client
        self._preface_left = len(PREFACE)
        self._max_streams = self.runtime.limits.streams
        self._resets = 0.0
        """A leaky bucket of recent resets, which drains at limits.resets_per_s."""
        self._reset_at = self._idle_since = self.active_at
        self._draining_at = 0.0
        self._last_stream_id = LAST_STREAM_ID
        """The highest stream that will be served. The second GOAWAY of a drain lowers it."""
        # Extended CONNECT (RFC 8441) is not offered, so a browser opens its WebSockets over HTTP/1.1.
        self.begin(client_side=False, settings={SettingCodes.MAX_CONCURRENT_STREAMS: self._max_streams})

    def buffer_updated(self, nbytes: int) -> None:
        self.receive(self.runtime.read_buffer[:nbytes].tobytes(), self.clock())

    def receive(self, data: bytes, now: float) -> None:
        self.active_at = now
        if self.closing_at:
            return
        if self._preface_left:
            start, data = data[: self._preface_left], data[self._preface_left :]
            self._preface_left -= len(start)
            try:
                self.h2.receive_data(start)
            except ProtocolError:
                self.close(now)
                return
        super().receive(data, now)
        if self.blocked and self.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            self.set_reading(False)

    def resume_writing(self) -> None:
        self.active_at = self.clock()
        self.set_reading(True)
        super().resume_writing()

    def eof_received(self) -> None:
        self.eof_at = self.clock()
        self.write(b"")

    def stream_opened(self, stream_id: int, headers: list[HeaderPair], ended: bool, now: float) -> None:
        if len(self.streams) >= self._max_streams or stream_id > self._last_stream_id:
            self.h2.reset_stream(stream_id, ErrorCodes.REFUSED_STREAM)
            del self.h2.streams[stream_id]
            self.stream_reset(now)
            return
        self.served = True
        self.listener.http2_streams += 1
        self.streams[stream_id] = stream = ServerStream(self, stream_id, now)
        stream.read_head(headers, ended)
        self.schedule_delivery(stream)

    def stream_reset(self, now: float) -> None:
        """Limit the rate of resets, against the Rapid Reset attack (CVE-2023-44487).

        A reset frees a stream at once, so the limit on concurrent streams alone does not bound the work that a client
        starts.
        """
        rate = self.runtime.limits.resets_per_s
        self._resets = max(0.0, self._resets - rate * (now - self._reset_at)) + 1
        self._reset_at = now
        if self._resets > max(rate * RESET_BURST_S, self._max_streams):
            raise DenialOfServiceError

    def stream_closed(self, stream: Stream, now: float) -> None:
        super().stream_closed(stream, now)
        self.listener.http2_streams -= 1
        self._idle_since = self.active_at = now

    def protocol_failed(self, now: float) -> None:
        self.close(now, linger=True)
        self.abandon(now)

    def abandon(self, now: float) -> None:
        for stream in self.drop_streams(now):
            stream.abandon(now)

    def drain(self, now: float) -> None:
        """Begin a graceful shutdown, with two GOAWAY frames (RFC 9113, 6.8).

        This first one asks for no more streams, but lets those on their way be served. `sweep` sends the second, which
        names the last stream.
        """
        if not self._draining_at:
            self._draining_at = now
            self.send_goaway(LAST_STREAM_ID)

    def sweep(self, now: float) -> None:
        self.control_frames = 0
        if self.closing_at:
            self.sweep_closing(now)
            return
        if self.head_started_at and self.reading and now - self.head_started_at > self.runtime.timeouts.header_s:
            self.send_goaway(self.h2.highest_inbound_stream_id, ErrorCodes.ENHANCE_YOUR_CALM)
            self.protocol_failed(now)
            return
        for stream in list(self.streams.values()):
            stream.sweep(now)
        if (self.runtime.stopping and self.served) or (
            not self.streams and now - self._idle_since > self.idle_timeout_s()
        ):
            self.drain(now)
        if self._draining_at and now - self._draining_at > STOP_GRACE_S:
            if self._last_stream_id == LAST_STREAM_ID:
                self._last_stream_id = self.h2.highest_inbound_stream_id
                self.send_goaway(self._last_stream_id)
            if not self.streams:
                self.close(now, linger=True)
