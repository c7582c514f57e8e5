"""An HTTP/1 connection from a user or a peer site, created by `listener.py`.

Received bytes collect in a buffer, which `_advance` consumes according to the connection's state:

    no `_receiver`, no `_body`   Between requests: parse the next head, and open a stream with the listener's handler.
    `_body`                      Pass the request's body, or a tunnel's bytes, to the receiver. Without one, discard it.
    `_receiver`, no `_body`      Wait for the response to end. Pipelined requests stay in the buffer (RFC 9112, 9.3.2).
"""

import asyncio
from collections.abc import Callable

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection import ListenerState, ServerConnection
from node.dataplane.builtin.http.heads import STREAMED, ResponseHead, make_request
from node.dataplane.builtin.http.http1.bodies import BodyReader, body_reader, encode_chunk
from node.dataplane.builtin.http.http1.heads import (
    END_OF_HEAD,
    check_unfinished_request,
    format_response,
    parse_request,
    upgrade_headers,
)
from node.dataplane.builtin.http.proxy_protocol import Endpoints, socket_endpoints
from node.dataplane.builtin.http.streams import HALF_CLOSE_GRACE_S, ClientInfo, RequestReceiver

RELAY_HEAD_ROOM_BYTES = 8192  # allowed beyond limits.header_bytes, for the headers that a relaying site adds
MAX_REFUSED_CONNECTIONS = 128  # this many beyond limits.connections get a 503; any more are reset
_HTTP2_PREFACE_START = b"PRI * HTTP/2.0\r\n\r\n"
_NO_REQUEST = make_request(b"GET", b"/", None, b"")  # stands in for a request that could not be parsed
_CR = ord("\r")


class Http1Server(ServerConnection):
    """The connection, which is also the `Downstream` of its current request."""

    __slots__ = (
        "_advancing", "_body", "_buffer", "_chunked", "_endpoints", "_head", "_head_started_at", "_paused",
        "_receiver", "_switch", "_tunnel",
    )  # fmt: skip

    def __init__(
        self,
        listener: ListenerState,
        endpoints: Endpoints | None,
        switch_to_http2: Callable[["Http1Server", bytes, float], None] | None,
    ) -> None:
        """Without `endpoints`, the socket's own are used. Without `switch_to_http2`, the HTTP/2 preface gets a 505."""
        super().__init__(listener)
        self._endpoints = endpoints
        self._switch = switch_to_http2
        self._buffer = b""
        self._head = _NO_REQUEST
        self._head_started_at = 0.0
        """When the first byte of an unfinished head arrived, or 0."""
        self._body: BodyReader | None = None
        self._receiver: RequestReceiver | None = None
        self._advancing = self._paused = self._chunked = self._tunnel = False

    # From the socket.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.runtime.new_clients[self] = self.active_at = self.clock()
        info = transport.get_extra_info
        tls = info("ssl_object")
        client, server = self._endpoints or socket_endpoints(info("peername"), info("sockname"))
        scheme = b"https" if tls else b"http"
        self.client = ClientInfo(client.host.encode(), scheme, str(server).encode(), tls, self.active_at)
        excess = len(self.listener.connections) - self.runtime.limits.connections
        self.listener.connections.add(self)
        if excess >= MAX_REFUSED_CONNECTIONS:
            self.abort()
        elif excess >= 0:
            self._refuse(Fault.TOO_MANY_CLIENTS, self.active_at)

    def buffer_updated(self, nbytes: int) -> None:
        self.active_at = now = self.clock()
        if not self.closing_at:
            self._buffer += self.runtime.read_buffer[:nbytes].tobytes()
            self._advance(now)

    def eof_received(self) -> bool:
        """Return whether to stay open for writing, since a client may half-close after it has sent its request."""
        self.eof_at = self.active_at = now = self.clock()
        self.write(b"")
        receiver = self._receiver
        if self.closing_at or (receiver is None and not self.blocked) or self.client.tls:
            return False
        if receiver is not None:
            if self._tunnel:
                receiver.request_body(b"", b"", now)
            elif self.listener.for_peers or self._body is not None:
                self.abort()  # a peer's EOF means that it gave up, and an unfinished body can no longer be completed
        return True

    def pause_writing(self) -> None:
        self.blocked = True
        self._note_stall()

    def resume_writing(self) -> None:
        self.blocked = False
        self._note_stall()
        self.active_at = now = self.clock()
        if self._receiver is None:
            self._advance(now)
        else:
            self._receiver.client_ready(now)

    def abandon(self, now: float) -> None:
        receiver, self._receiver = self._receiver, None
        if receiver is not None:
            receiver.client_left(now)

    def _advance(self, now: float) -> None:
        """Consume as much of the buffer as the connection's state allows."""
        # A response that ends at once re-enters through `_finish`. The outer loop then takes the next request.
        if self._advancing:
            return
        self._advancing = True
        try:
            while self._buffer and not self.closing_at:
                if self._body is not None:
                    self._read_body(self._body, now)
                elif self._receiver is not None or self.blocked or not self._begin_request(now):
                    break
        except FaultError as error:
            self._reject(error.fault, now)
        finally:
            self._advancing = False
        if self.eof_at and not self.blocked and self._receiver is None:
            self.close(now)
        elif self._buffer or not self.reading:
            self._update_reading()

    def _begin_request(self, now: float) -> bool:
        """Parse a head from the buffer and start its request. Returns False if the head is not complete yet."""
        limits, buffer = self.runtime.limits, self._buffer
        if self.listener.for_peers:
            max_bytes = max_target_bytes = limits.header_bytes + RELAY_HEAD_ROOM_BYTES
        else:
            max_bytes, max_target_bytes = limits.header_bytes, limits.target_bytes
        if buffer[0] == _CR:  # empty lines before a request are ignored (RFC 9112, 2.2)
            self._buffer = buffer = _without_empty_lines(buffer)
        end = buffer.find(END_OF_HEAD, 0, max_bytes)
        if end < 0:
            self._head_started_at = self._head_started_at or now
            if buffer:
                check_unfinished_request(buffer[:max_bytes], max_target_bytes, max_bytes)
            return False
        self._head = head = parse_request(buffer[:end], max_target_bytes)
        self._head_started_at = 0.0
        self._buffer = buffer[end + 4 :]  # after END_OF_HEAD
        self._receiver = receiver = self.listener.handler.open(self, head, now)
        if head.length:
            self._body = body_reader(head.length)
            # Read what is here before `start`, so that it is validated first and goes out in one write with the head.
            if self._buffer:
                self._read_body(self._body, now)
        receiver.start(now)
        return True

    def _read_body(self, body: BodyReader, now: float) -> None:
        data = body.feed(self._buffer)
        self._buffer = body.rest
        if body.end is not None:
            self._body = None
        if self._receiver is not None:
            self._receiver.request_body(data, body.end, now)

    def _reject(self, fault: Fault, now: float) -> None:
        """Handle bytes that failed to parse. The HTTP/2 preface is one such case, since it looks like a bad version."""
        if self._receiver is not None:
            self.retire()
            self._receiver.fail(fault, now)
        elif self._body is not None:
            self.close(now)  # the response to this request has been sent already
        elif self._switch and not self.served and self._buffer.startswith(_HTTP2_PREFACE_START):
            received, self._buffer = self._buffer, b""
            self._switch(self, received, now)
        else:
            self._refuse(fault, now)

    def _refuse(self, fault: Fault, now: float) -> None:
        """Send an error response without opening a request, and then close."""
        self._head = _NO_REQUEST
        self.listener.handler.refuse(self, fault, False, now)

    def _update_reading(self) -> None:
        """Stop reading while the next hop cannot take the body, or while pipelined requests pile up."""
        if self.closing_at:
            wanted = True
        elif self._body is not None:
            wanted = not self._paused
        else:
            between_requests = self._receiver is None and not self.blocked
            wanted = between_requests or len(self._buffer) <= self.runtime.limits.header_bytes
        if wanted != self.reading and not self.eof_at:
            self.set_reading(wanted)
            self._note_stall()

    def _note_stall(self) -> None:
        self.runtime.note_stall(self, (self.blocked or not self.reading) and self in self.listener.connections)

    def sweep(self, now: float) -> None:
        if self._receiver is not None:
            # A tunnel may go on after a half-close, but WebSocket has no use for one: its client is gone.
            has_left = self.eof_at and not (self._tunnel and self._head.upgrade.lower() != b"websocket")
            if has_left and not self.blocked and now - self.active_at > HALF_CLOSE_GRACE_S:
                self.abort()
        elif self.sweep_closing(now):
            return
        elif self._head_started_at and self._buffer:
            if now - self._head_started_at > self.runtime.timeouts.header_s:
                self._refuse(Fault.CLIENT_TIMEOUT, now)
        elif now - (self._head_started_at or self.active_at) > self.idle_timeout_s():
            self.close(now)

    # As a Downstream.

    def send_interim(self, response: ResponseHead) -> None:
        if self._head.version == b"1.1":  # HTTP/1.0 has no 1xx responses (RFC 9110, 15.2)
            self.write(format_response(response, False, b""))

    def send_response(self, response: ResponseHead, headers: bytes, data: bytes, end: bytes | None, now: float) -> None:
        head = self._head
        is_http11 = head.version == b"1.1"
        self._chunked = chunked = is_http11 and response.length < 0
        if b"upgrade" in response.held and response.status in (101, 426):
            headers += upgrade_headers(response.held[b"upgrade"])
            if response.status == 101:
                self._open_tunnel(response, headers, data, now)
                return
        if not (is_http11 and head.keep_alive and self._body is None and not self.listener.keepalive_off):
            headers += self._connection_header(response, is_http11)
        if chunked:
            data = encode_chunk(data, end)
        elif head.method == b"HEAD":
            data = b""
        if end is None:
            self.active_at = now
            self.write(format_response(response, chunked, headers, data))
        else:
            self.write_soon(format_response(response, chunked, headers, data))
            self._finish(now)

    def _connection_header(self, response: ResponseHead, is_http11: bool) -> bytes:
        """Decide whether the connection stays open after this response, and return the header that says so, if any."""
        # Responding before the request's body has ended normally closes the connection. But a relayed streaming call
        # always does so, and a new connection between sites is slow to open. Keeping this one is safe, because a peer
        # that has not finished its request when the response ends closes the connection itself.
        duplex = self.listener.for_peers and response.length == STREAMED and response.status < 300
        delimited = is_http11 or response.length >= 0
        # A client that authenticates its connection keeps it while descriptors are short, or it could never finish.
        must_close = self.runtime.stopping or (self.listener.keepalive_off and not self.client.auth_connections)
        if must_close or not delimited or (self._body is not None and not duplex):
            self.retire()
        if not self._head.keep_alive:
            return b"Connection: close\r\n"
        return b"" if is_http11 else b"Connection: keep-alive\r\n"

    def _open_tunnel(self, response: ResponseHead, headers: bytes, data: bytes, now: float) -> None:
        """Send the 101 response, and from then on treat all that the client sends as an unframed body."""
        self.retire()
        self._tunnel = True
        self._body = BodyReader()
        self.active_at = now
        self.write(format_response(response, False, headers, data))
        if self.eof_at and self._receiver is not None:
            early, self._buffer = self._buffer, b""
            self._receiver.request_body(early, b"", now)
        self._advance(now)

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None:
        self.active_at = now
        self.write(encode_chunk(data, end) if self._chunked else data)
        if end is not None:
            self._finish(now)

    def _finish(self, now: float) -> None:
        """The response has ended: close the connection, or go on to the next request."""
        self._receiver = None
        self._paused = False
        self.active_at = now
        self.served = True
        if not self._head.keep_alive:
            self._buffer = b""
            input_unread = self._head is _NO_REQUEST or (self._body is not None and not self._tunnel)
            # A TLS transport cannot half-close, so lingering hides the close from the client. Do it only if needed.
            self.close(now, linger=input_unread or not self.client.tls)
            self._note_stall()
        elif self._buffer or self.eof_at or not self.reading:
            self._advance(now)

    def throttle(self, paused: bool) -> None:
        self._paused = paused
        self._update_reading()

    def retire(self) -> None:
        self._head.keep_alive = False

    def reset(self, fault: Fault) -> None:
        self._receiver = None
        self.abort()


def _without_empty_lines(data: bytes) -> bytes:
    start = 0
    while data.startswith(b"\r\n", start):
        start += 2
    return data[start:]
