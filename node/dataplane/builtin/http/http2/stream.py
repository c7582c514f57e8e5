"""What both roles of an HTTP/2 stream share: buffering the two bodies, and flow control (RFC 9113, 5.2 and 6.9).

`ServerStream` and `ClientStream` subclass `Stream`. The session calls the `*_arrived` methods as it reads frames, and
then `deliver` once. Back-pressure works through the stream's windows. Inbound, a throttled stream stops sending
WINDOW_UPDATE. Outbound, data that the window or the socket cannot take is kept here, and the stream is `blocked` until
it has gone.
"""

from typing import Protocol

from h2.connection import H2Connection

from node.dataplane.builtin.faults import Fault, FaultError
from node.dataplane.builtin.http.connection import Runtime
from node.dataplane.builtin.http.http2.compression import HeaderPair
from node.dataplane.builtin.http.http2.heads import format_headers, parse_trailers

# A whole window of data stays in memory if the receiver stalls. So a window grows beyond its initial size only up to an
# equal share of this total among all the streams of the process.
SHARED_WINDOWS_BYTES = 8 << 20
MAX_TRAILER_BYTES = 16_384  # the same as in HTTP/1, so that trailers which we accept can be relayed


class StreamOwner(Protocol):
    """The part of `Session` that a stream uses. Importing `Session` itself would be circular."""

    h2: H2Connection
    runtime: Runtime
    blocked: bool
    control_frames: int
    stalled: dict["Stream", None]

    def transmit(self) -> None: ...

    def stream_closed(self, stream: "Stream", now: float) -> None: ...


class Stream:
    """An HTTP/2 stream in either role. `data` and `end` mean what `http/streams.py` says."""

    __slots__ = (
        "_arrived", "_end_to_send", "_has_body", "_min_window", "_paused", "_trailers", "_unsent", "_window",
        "active_at", "blocked", "bytes_expected", "closed", "fault", "id", "received_all", "sent_all", "session",
    )  # fmt: skip

    def __init__(self, session: StreamOwner, stream_id: int, now: float) -> None:
        self.session = session
        self.id = stream_id
        self.active_at = now
        self.bytes_expected = -1
        """What is left of the body's Content-Length, which it must match (RFC 9113, 8.1.1). Negative without one."""
        self.fault: Fault | None = None
        """What was wrong with the frames that have arrived, for `deliver` to report."""
        self.blocked = self.sent_all = self.received_all = self.closed = self._paused = self._has_body = False
        self._window = self._min_window = session.h2.local_settings.initial_window_size
        self._arrived: list[bytes] = []
        self._trailers = b""
        self._unsent = b""
        self._end_to_send: bytes | None = None
        session.runtime.http2_streams += 1

    # Hooks for the two roles.

    def deliver(self, now: float) -> None:
        """Pass on to the receiver whatever has arrived since the last call."""
        raise NotImplementedError

    def ready(self, now: float) -> None:
        """Tell the receiver that the stream is no longer blocked."""
        raise NotImplementedError

    def head_arrived(self, headers: list[HeaderPair], ended: bool) -> None: ...

    def reset_arrived(self, code: int, now: float) -> None:
        self.mark_closed(now)

    def all_sent(self, now: float) -> None:
        self.sent_all = True
        if self.received_all:
            self.mark_closed(now)

    # Receiving.

    def data_arrived(self, data: bytes, window_bytes: int) -> None:
        """Buffer a DATA frame. `window_bytes` is what it took from the window, which includes padding."""
        self._window -= window_bytes
        self._has_body = True
        if self.bytes_expected >= 0:
            if len(data) > self.bytes_expected:
                self.fault = Fault.BAD_LENGTH
                return
            self.bytes_expected -= len(data)
        self._arrived.append(data)

    def trailers_arrived(self, headers: list[HeaderPair]) -> None:
        try:
            self._trailers = parse_trailers(headers, MAX_TRAILER_BYTES)
        except FaultError as error:
            self.fault = error.fault

    def end_arrived(self, now: float) -> None:
        if self.bytes_expected > 0:
            self.fault = Fault.BAD_LENGTH
        self.received_all = True
        if self.sent_all:
            self.mark_closed(now)

    def take_arrived(self) -> tuple[bytes, bytes | None]:
        """Return the `data` that has arrived since the last call, and the body's `end`."""
        data = b"".join(self._arrived)
        self._arrived.clear()
        return data, self._trailers if self.received_all else None

    def throttle(self, paused: bool) -> None:
        if paused != self._paused:
            self._paused = paused
            self.update_window()

    def update_window(self) -> None:
        """Send WINDOW_UPDATE if half of the window is used up, unless the stream is throttled."""
        if self._paused or self.received_all or self.closed:
            return
        runtime = self.session.runtime
        wanted = max(self._min_window, min(len(runtime.read_space), SHARED_WINDOWS_BYTES // runtime.http2_streams))
        if self._window <= wanted // 2 and self._has_body:
            self.session.h2.increment_flow_control_window(wanted - self._window, self.id)
            self._window = wanted
            self.session.transmit()

    # Sending.

    def send_head(self, headers: list[HeaderPair], data: bytes, end: bytes | None, now: float) -> None:
        """Send the headers and the start of the body."""
        if self.closed:
            return
        only_head = end == b"" and not data
        self.session.h2.send_headers(self.id, headers, end_stream=only_head)
        if only_head:
            self.all_sent(now)
            self.session.transmit()
        else:
            Stream.send_body(self, data, end, now)

    def send_body(self, data: bytes, end: bytes | None, now: float) -> None:
        self._unsent += data
        self._end_to_send = end
        self.active_at = now
        self._send_what_fits(now)

    def flush(self, now: float) -> None:
        """Try again to send buffered data, because a window or the socket may have room now."""
        if self.blocked:
            self._send_what_fits(now)
            if not self.blocked:
                self.ready(now)

    def _send_what_fits(self, now: float) -> None:
        if self.closed:
            return
        session = self.session
        h2 = session.h2
        data, end = self._unsent, self._end_to_send
        size = 0 if session.blocked or not data else max(0, min(len(data), h2.local_flow_control_window(self.id)))
        ends_with_data = end == b"" and 0 < size == len(data)
        for start in range(0, size, h2.max_outbound_frame_size):
            stop = min(size, start + h2.max_outbound_frame_size)
            h2.send_data(self.id, data[start:stop], end_stream=ends_with_data and stop == size)
        self._unsent = data[size:]
        if size:
            self.active_at = now
            session.control_frames = 0
        if self.blocked or self._unsent:
            self._set_blocked(bool(self._unsent), to_the_back=size > 0)
        if end is not None and not self._unsent:
            if end:
                h2.send_headers(self.id, format_headers(end), end_stream=True)
            elif not ends_with_data:
                h2.end_stream(self.id)
            self.all_sent(now)
        session.transmit()

    def _set_blocked(self, blocked: bool, to_the_back: bool) -> None:
        """Join or leave the session's queue of stalled streams. One that has just had its turn goes `to_the_back`."""
        if to_the_back or not blocked:
            self.session.stalled.pop(self, None)
        if blocked:
            self.session.stalled[self] = None
        if blocked != self.blocked:
            self.blocked = blocked
            self.session.runtime.note_stall(self, blocked)

    # Ending.

    def send_reset(self, code: int, now: float) -> None:
        if not self.closed:
            self.session.h2.reset_stream(self.id, code)
            self.mark_closed(now)
            self.session.transmit()

    def mark_closed(self, now: float) -> None:
        """Drop unsent data and leave the session, without sending a frame or telling the receiver."""
        if not self.closed:
            self.closed = True
            self._unsent = b""
            if self.blocked:
                self._set_blocked(False, to_the_back=False)
            self.session.runtime.http2_streams -= 1
            self.session.stream_closed(self, now)
