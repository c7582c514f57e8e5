"""A connection from a user or from a peer: one request at a time, in the order in which they came."""

import asyncio
import contextlib
import ipaddress
import select
import socket
import struct
from time import perf_counter

from node.config.fields import HostPort
from node.dataplane.builtin.buffers import Stream
from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.heads import END_OF_HEAD, RequestHead, check_unfinished_request
from node.dataplane.builtin.request import Request
from node.dataplane.builtin.rewrite import error_answer, fault_for_peer
from node.dataplane.builtin.shared import Shared
from node.tls.credentials import peer_name

HALF_CLOSE_GRACE_S = 1.0
LINGER_S = 2.0  # of silence from a client that has been told to go
MAX_LINGER_S = 30.0
RELAY_KEEPALIVE_S = 75.0
RELAY_HEAD_ROOM_BYTES = 8192  # for the fields that the entry site added
REFUSED_CONNECTIONS = 128  # beyond limits.connections, that are told why; any more are reset
STOP_GRACE_S = 0.25  # a connection that was busy a moment ago may have a request on the way
VERIFY_EVERY_S = 1.0
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Client(Stream):
    __slots__ = (
        *("_advancing", "_buffer", "_closing_at", "_eof_at", "_head_at", "_neighbours", "_reading", "_served"),
        *("_verified_at", "active_at", "address", "certified", "host", "is_peer", "request", "scheme", "site"),
        "trusted",
    )

    def __init__(self, site: Shared, neighbours: set["Client"], is_peer: bool) -> None:
        super().__init__(site.buffers)
        self.site = site
        self.is_peer = is_peer
        self.request: Request | None = None
        self.active_at = perf_counter()
        self._neighbours = neighbours
        self._buffer = b""
        self._reading = True
        self._advancing = False
        self._served = False
        self._verified_at = self.active_at
        self._head_at = 0.0
        self._eof_at = 0.0
        self._closing_at = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        tls = transport.get_extra_info("ssl_object")
        self.scheme = b"https" if tls else b"http"
        self.certified = (peer_name(tls) or "") if tls and self.is_peer else None
        self.host = str(HostPort(*(transport.get_extra_info("sockname") or ("localhost", 80))[:2])).encode()
        remote = transport.get_extra_info("peername")
        self.address: bytes = remote[0].removeprefix("::ffff:").encode() if remote else b"unknown"
        self.judge_trust()
        excess = len(self._neighbours) - self.site.limits.connections
        self._neighbours.add(self)
        if excess >= REFUSED_CONNECTIONS:
            self.abort()
        elif excess >= 0:
            self._refuse(Fault.TOO_MANY_CLIENTS)

    def judge_trust(self) -> None:
        self.trusted = False
        if networks := self.site.config.trusted_proxies:
            with contextlib.suppress(ValueError):
                address = ipaddress.ip_address(self.address.decode())
                self.trusted = any(address in network for network in networks)

    def still_certified(self, now: float) -> bool:
        """A peer's connection can outlive its certificate, or the trust in its CA."""
        credentials = self.site.credentials
        if credentials is not None and now - self._verified_at > VERIFY_EVERY_S:
            if not credentials.still_valid(self.transport.get_extra_info("ssl_object")):
                return False
            self._verified_at = now
        return True

    def buffer_updated(self, nbytes: int) -> None:
        self.active_at = perf_counter()
        if not self._closing_at:
            self._buffer += self.buffers.whole[:nbytes].tobytes()
            self._advance()

    def eof_received(self) -> bool:
        self._eof_at = self.active_at = perf_counter()
        self.write(b"")
        request = self.request
        if self._closing_at or (request is None and not self.blocked) or self.scheme == b"https":
            return False
        if request is not None:
            if request.is_tunnel:
                request.pass_half_close()
            elif self.is_peer or request.body is not None:
                self.abort()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self._neighbours.discard(self)
        self.buffers.note(self, stalled=False)
        self._closing_at = self._closing_at or perf_counter()
        self._abandon()

    def pause_writing(self) -> None:
        self.blocked = True
        self._note_stall()

    def _note_stall(self) -> None:
        self.buffers.note(self, (self.blocked or not self._reading) and self in self._neighbours)

    def resume_writing(self) -> None:
        self.blocked = False
        self._note_stall()
        self.active_at = perf_counter()
        if self.request is None:
            self._advance()
        elif self.request.winner is not None:
            self.request.winner.resume()

    def _advance(self) -> None:
        """Read as much of the buffer as the request in progress, or the lack of one, allows."""
        # A request that ends at once calls back from within this loop, which then goes on to the next.
        if self._advancing:
            return
        self._advancing = True
        try:
            while self._buffer and not self._closing_at:
                request = self.request
                if request is None:
                    if self.blocked or not self._begin_request():
                        break
                elif request.body is not None:
                    data, self._buffer = self._buffer, b""
                    self._buffer = request.take_body(data)
                else:
                    break
        except FaultError as error:
            if self.request is None:
                self._refuse(error.fault)
            else:
                self.request.fail(error.fault, close=True)
        finally:
            self._advancing = False
        request = self.request
        if self._eof_at and not self.blocked and request is None:
            self.close()
        elif self._buffer or not self._reading or (request is not None and request.body is not None):
            self.throttle()

    def _begin_request(self) -> bool:
        limits = self.site.limits
        max_bytes = limits.header_bytes + RELAY_HEAD_ROOM_BYTES if self.is_peer else limits.header_bytes
        buffer = self._buffer
        if buffer[0] == 0x0D:
            self._buffer = buffer = _without_empty_lines(buffer)
        end = buffer.find(END_OF_HEAD, 0, max_bytes) + 4
        if end < 4:
            self._head_at = self._head_at or self.active_at
            if buffer:
                max_target_bytes = max_bytes if self.is_peer else limits.target_bytes
                check_unfinished_request(buffer[:max_bytes], max_target_bytes, max_bytes)
            return False
        head = RequestHead(buffer[:end], max_bytes if self.is_peer else limits.target_bytes)
        self._head_at = 0.0
        self._buffer = buffer[end:]
        self.request = request = Request(self, head, self.active_at)
        # The part of the body that is here goes out in one write with the head, and is judged before anything runs.
        if head.length and self._buffer:
            self._buffer = request.take_body(self._buffer)
        request.start()
        return True

    def throttle(self) -> None:
        """Stop reading while the next hop cannot take the body, or while pipelined requests pile up."""
        request = self.request
        if self._closing_at:
            wanted = True
        elif request is not None and request.body is not None:
            wanted = not request.congested
        else:
            wanted = len(self._buffer) <= self.site.limits.header_bytes or (request is None and not self.blocked)
        if wanted != self._reading and not self._eof_at and not self.transport.is_closing():
            self._reading = wanted
            self._note_stall()
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def tunnel_opened(self) -> None:
        self._advance()

    def request_ended(self, keep_alive: bool, now: float) -> None:
        unread = self.request is not None and self.request.body is not None and not self.request.is_tunnel
        self.request = None
        self.active_at = now
        self._served = True
        if not keep_alive:
            self.close(linger=unread or self.scheme == b"http")
        elif self._buffer or self._eof_at or not self._reading:
            self._advance()

    def _refuse(self, fault: Fault) -> None:
        """Answer what never became a request."""
        site = self.site
        fields = b"Connection: close\r\n" + (fault_for_peer(fault, reached_backend=False) if self.is_peer else b"")
        self.write(error_answer(fault, site.encoded_name, fields))
        site.tally.errors[fault.error] += 1
        (site.tally.from_peers if self.is_peer else site.tally.from_users)[fault.status // 100] += 1
        if site.access_log:
            site.access_log.add({"client": self.address.decode(), "status": fault.status, "error": fault.error})
        self.close(linger=True)

    def close(self, linger: bool = False) -> None:
        """Closing a socket with unread bytes resets it, which can destroy the answer. Lingering reads them first."""
        if self._closing_at:
            return
        self._closing_at = self.active_at = perf_counter()
        self._buffer = b""
        self.write(b"")
        if self._eof_at or not linger:
            self.transport.close()
        elif not self.transport.is_closing():
            self.throttle()
            if self.transport.can_write_eof():
                self.transport.write_eof()

    def abort(self) -> None:
        """A reset, since to an HTTP/1.0 client a plain close would look like the end of the body."""
        self._closing_at = self._closing_at or perf_counter()
        with contextlib.suppress(OSError, AttributeError, ValueError):
            self.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self.transport.abort()
        self._abandon()

    def _abandon(self) -> None:
        if self.request is not None:
            self.request.end(keep_alive=False)

    def sweep(self, now: float) -> None:
        site, request, quiet_s = self.site, self.request, now - self.active_at
        if request is not None:
            request.sweep(now)
            moved_at = max(self.active_at, request.winner.active_at) if request.winner else self.active_at
            if self._eof_at and not self.blocked and now - moved_at > HALF_CLOSE_GRACE_S:
                self.abort()
        elif self._flushing():
            if quiet_s > site.timeouts.idle_s:
                self.abort()
        elif self._closing_at:
            if quiet_s > (STOP_GRACE_S if site.stopping else LINGER_S) or now - self._closing_at > MAX_LINGER_S:
                self.transport.abort()
        elif self._head_at and self._buffer:
            if now - self._head_at > site.timeouts.header_s:
                self._refuse(Fault.CLIENT_TIMEOUT)
        elif now - (self._head_at or self.active_at) > self._patience_s():
            self.close()

    def _flushing(self) -> bool:
        if self.transport.get_write_buffer_size():
            return True
        sock = self.transport.get_extra_info("socket") if self._closing_at and self.scheme == b"https" else None
        if sock is None or sock.fileno() < 0:
            return False
        # A TLS transport does not count what the socket below it still holds. That is nothing once it is writable.
        poller = select.poll()
        poller.register(sock.fileno(), select.POLLOUT)
        return not poller.poll(0)

    def _patience_s(self) -> float:
        if self.site.stopping:
            return STOP_GRACE_S
        if self.is_peer:
            return RELAY_KEEPALIVE_S
        return self.site.timeouts.keepalive_s if self._served else self.site.timeouts.header_s


def _without_empty_lines(data: bytes) -> bytes:
    start = 0
    while data.startswith(b"\r\n", start):
        start += 2
    return data[start:]
