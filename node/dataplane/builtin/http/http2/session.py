"""What both roles of an HTTP/2 connection share: reading frames, routing events to streams, and limits against abuse.

`Http2Server` and `Http2Client` subclass `Session`. A read is handled in two phases. First every frame goes through the
h2 library, and its events are stored on their streams. Then each of those streams delivers all that it got to its
receiver at once, so that a head and its body are forwarded in one write.

Frames are given to h2 one at a time. That lets us enforce limits before h2 buffers anything (RFC 9113, 10.5), and keep
GOAWAY from it: h2 treats any GOAWAY as the end of the connection, whereas open streams should finish (RFC 9113, 6.8).
"""

from functools import cache, lru_cache
from typing import Generic, TypeVar

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.errors import ErrorCodes
from h2.exceptions import DenialOfServiceError, FrameTooLargeError, ProtocolError
from h2.settings import SettingCodes, Settings
from h2.stream import StreamClosedBy
from hyperframe.frame import ContinuationFrame, DataFrame, GoAwayFrame, HeadersFrame, SettingsFrame

from node.dataplane.builtin.http.connection import BaseConnection
from node.dataplane.builtin.http.http2.compression import Decoder, Encoder, HeaderPair
from node.dataplane.builtin.http.http2.stream import Stream

FRAME_HEADER_BYTES = 9  # three of length, one of type, one of flags and four of stream ID (RFC 9113, 4.1)
MAX_FRAME_BYTES = 16_384  # the protocol's default, which we never raise (RFC 9113, 4.2)
# Back-pressure uses only the streams' windows. The connection's is refilled at once, so one stream cannot block others.
CONNECTION_WINDOW_BYTES = 1 << 24
HEAD_LIMIT_FACTOR = 2  # a head up to this many times limits.header_bytes fails its stream; a larger one, the connection
MAX_CONTINUATIONS = 63  # CONTINUATION frames in one head
MAX_SETTINGS_BYTES = 32 * 6  # in one SETTINGS frame, at six bytes a setting
MAX_CONTROL_FRAMES = 2000  # consecutive frames without headers or data, such as PING; a server's sweep resets the count
MAX_UNSENT_BYTES = 1 << 20  # headers have no flow control, so a connection with this much unsent starts no more streams
LAST_STREAM_ID = 2**31 - 1
_END_HEADERS_FLAG = 0x4
_MIN_GOAWAY_BYTES = 8  # the last stream ID and an error code

StreamT = TypeVar("StreamT", bound=Stream)


class H2StateMachine(H2Connection):
    """h2's connection without its costly bookkeeping.

    h2 counts all open streams each time that one is opened, and remembers how 65,536 closed streams ended. The sessions
    enforce the limit on streams themselves, and forget a stream when it closes.
    """

    @property
    def open_inbound_streams(self) -> int:
        return 0

    @property
    def open_outbound_streams(self) -> int:
        return 0

    def _stream_closed_by(self, stream_id: int) -> StreamClosedBy:
        """Claim that we reset every closed stream, so that a late frame for one is never a connection error."""
        return StreamClosedBy.SEND_RST_STREAM


@cache
def _shared_config(client_side: bool) -> H2Configuration:
    """Turn off h2's handling of headers, which `http2/heads.py` does instead."""
    config = H2Configuration(client_side)
    config.validate_inbound_headers = config.normalize_inbound_headers = False
    config.validate_outbound_headers = config.normalize_outbound_headers = False
    return config


@lru_cache(maxsize=64)
def _shared_settings(client_side: bool, *values: tuple[SettingCodes, int]) -> Settings:
    """A `Settings` takes 5 KiB, so connections with equal values share one. The result must never be modified."""
    return Settings(client_side, dict(values))


def _known_settings(settings: Settings) -> list[tuple[SettingCodes, int]]:
    return [(code, settings[code]) for code in SettingCodes if code in settings]


class Session(BaseConnection, Generic[StreamT]):
    """An HTTP/2 connection in either role, with its open streams by ID."""

    def begin(self, client_side: bool, settings: dict[SettingCodes, int]) -> None:
        """Set up the session's state, and send our connection preface with these settings (RFC 9113, 3.4)."""
        max_head_bytes = self.runtime.limits.header_bytes
        self.h2: H2Connection = H2StateMachine(_shared_config(client_side))
        self.h2.local_settings = _shared_settings(
            client_side, *settings.items(), (SettingCodes.MAX_HEADER_LIST_SIZE, max_head_bytes)
        )
        self.h2.encoder = Encoder()
        self.h2.decoder = Decoder(HEAD_LIMIT_FACTOR * max_head_bytes)
        self.streams: dict[int, StreamT] = {}
        self.stalled: dict[Stream, None] = {}
        """An ordered set of the streams that wait for a window or for the socket. They are served round-robin."""
        self.head_started_at = 0.0
        """When the HEADERS frame of an unfinished head began to arrive, or 0."""
        self.control_frames = 0
        self._unread = b""
        self._head_bytes = self._continuations = 0
        self._to_deliver: dict[StreamT, None] = {}
        """An ordered set of the streams for which something has arrived in the current read."""
        self._window_grew = False
        self.h2.initiate_connection()
        self._refill_window()
        self.transmit()

    # Hooks for the two roles.

    def stream_opened(self, stream_id: int, headers: list[HeaderPair], ended: bool, now: float) -> None:
        raise ProtocolError("a server may not open streams")

    def stream_reset(self, now: float) -> None:
        """The remote end has reset an open stream."""

    def stream_closed(self, stream: Stream, now: float) -> None:
        del self.streams[stream.id]
        self.h2.streams.pop(stream.id, None)

    def settings_changed(self, now: float) -> None: ...

    def goaway_received(self, last_stream_id: int, now: float) -> None:
        """The remote end is shutting down, and will not process any stream of ours above `last_stream_id`."""

    def protocol_failed(self, now: float) -> None:
        """The remote end violated the protocol or a limit. GOAWAY has been sent, and the connection must now close."""
        raise NotImplementedError

    # Sending.

    def transmit(self) -> None:
        """Write the frames that h2 has queued."""
        if data := self.h2.data_to_send():
            self.write_soon(data)

    def send_goaway(self, last_stream_id: int, code: int = ErrorCodes.NO_ERROR) -> None:
        """Send GOAWAY without h2's knowledge, since h2 would refuse to send anything after it."""
        frame = GoAwayFrame(0, last_stream_id=last_stream_id, error_code=code)
        self.write(self.h2.data_to_send() + frame.serialize())

    def resume_writing(self) -> None:
        self.blocked = False
        self._flush_stalled(self.clock())

    def _flush_stalled(self, now: float) -> None:
        for stream in list(self.stalled):
            if self.blocked or self.h2.outbound_flow_control_window <= 0:
                break
            stream.flush(now)

    # Receiving.

    def receive(self, data: bytes, now: float) -> None:
        """Process received bytes: read every whole frame, and then let each affected stream deliver."""
        try:
            self._read_frames(self._unread + data, now)
            self._refill_window()
        except ProtocolError as error:
            self.h2.clear_outbound_data_buffer()
            self.send_goaway(self.h2.highest_inbound_stream_id, error.error_code)
            self.protocol_failed(now)
            return
        to_deliver, self._to_deliver = self._to_deliver, {}
        for stream in to_deliver:
            stream.deliver(now)
        if self._window_grew:
            self._window_grew = False
            self._flush_stalled(now)
        self.transmit()

    def schedule_delivery(self, stream: StreamT) -> None:
        self._to_deliver[stream] = None

    def _read_frames(self, data: bytes, now: float) -> None:
        at = 0
        while len(data) - at >= FRAME_HEADER_BYTES:
            size = int.from_bytes(data[at : at + 3])
            kind = data[at + 3]
            if size > MAX_FRAME_BYTES:
                raise FrameTooLargeError
            if kind == HeadersFrame.type:
                self.head_started_at = self.head_started_at or now
            end = at + FRAME_HEADER_BYTES + size
            if end > len(data):
                break
            frame = data[at:end]
            at = end
            self._check_limits(kind, size, flags=frame[4])
            if kind == GoAwayFrame.type and size >= _MIN_GOAWAY_BYTES:
                last_stream_id = int.from_bytes(frame[FRAME_HEADER_BYTES : FRAME_HEADER_BYTES + 4]) & LAST_STREAM_ID
                self.goaway_received(last_stream_id, now)
            else:
                for event in self._apply_settings(frame) if kind == SettingsFrame.type else self.h2.receive_data(frame):
                    self._handle_event(event, now)
        self._unread = data[at:]

    def _apply_settings(self, frame: bytes) -> list[events.Event]:
        """Have h2 apply a SETTINGS frame to a copy of the shared settings, and then drop any that are unknown."""
        if len(frame) > FRAME_HEADER_BYTES + MAX_SETTINGS_BYTES:
            raise DenialOfServiceError
        h2 = self.h2
        their_side = not h2.config.client_side
        h2.remote_settings = theirs = Settings(their_side, dict(_known_settings(h2.remote_settings)))
        received = h2.receive_data(frame)
        h2.remote_settings = _shared_settings(their_side, *_known_settings(theirs))
        return received

    def _check_limits(self, kind: int, size: int, flags: int) -> None:
        """Count a frame against the limits on oversized heads and on floods. Raises DenialOfServiceError."""
        if kind in (HeadersFrame.type, ContinuationFrame.type):
            self._head_bytes += size
            self._continuations += kind == ContinuationFrame.type
            if self._head_bytes > self.h2.decoder.max_header_list_size or self._continuations > MAX_CONTINUATIONS:
                raise DenialOfServiceError
            if flags & _END_HEADERS_FLAG:
                self.head_started_at = self._head_bytes = self._continuations = self.control_frames = 0
        elif kind == DataFrame.type and size:
            self.control_frames = 0
        else:
            self.control_frames += 1
            # A legitimate burst may have a RST_STREAM or a WINDOW_UPDATE for every open stream.
            if self.control_frames > MAX_CONTROL_FRAMES + len(self.streams):
                raise DenialOfServiceError

    def _handle_event(self, event: events.Event, now: float) -> None:
        if isinstance(event, events.RequestReceived):
            self.stream_opened(event.stream_id, event.headers, event.stream_ended is not None, now)
        elif (stream := self.streams.get(getattr(event, "stream_id", 0))) is not None:
            self._to_deliver[stream] = None
            if isinstance(event, events.DataReceived):
                stream.data_arrived(event.data, event.flow_controlled_length)
            elif isinstance(event, events.StreamEnded):
                stream.end_arrived(now)
            elif isinstance(event, events.TrailersReceived):
                stream.trailers_arrived(event.headers)
            elif isinstance(event, events.ResponseReceived):
                stream.head_arrived(event.headers, event.stream_ended is not None)
            elif isinstance(event, events.InformationalResponseReceived):
                stream.head_arrived(event.headers, False)
            elif isinstance(event, events.StreamReset):
                stream.reset_arrived(event.error_code, now)
                self.stream_reset(now)
        elif isinstance(event, events.WindowUpdated):
            self._window_grew = True
        elif isinstance(event, events.RemoteSettingsChanged):
            self._window_grew = True
            self.settings_changed(now)

    def _refill_window(self) -> None:
        left = self.h2.inbound_flow_control_window
        if left < CONNECTION_WINDOW_BYTES // 2:
            self.h2.increment_flow_control_window(CONNECTION_WINDOW_BYTES - left)

    def drop_streams(self, now: float) -> list[StreamT]:
        """Mark every stream closed when the connection ends, and return them for the caller to notify.

        All are closed first, because a receiver that is notified might otherwise try to use another of them.
        """
        streams = list({**self._to_deliver, **dict.fromkeys(self.streams.values())})
        self._to_deliver = {}
        for stream in streams:
            stream.mark_closed(now)
        return streams
