"""An HTTP/2 connection, in either role: frames in, events sorted by stream, and frames out.

Frames are given to h2 one at a time. That lets us bound what it would buffer, and keep GOAWAY from it: h2 takes any
GOAWAY for the end of the connection, while the streams that are open should finish.
"""

from functools import lru_cache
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

FRAME_HEADER_BYTES = 9
MAX_FRAME_BYTES = 16_384
# Streams have windows of their own. The connection's is refilled at once, so that a stalled stream holds no other.
CONNECTION_WINDOW_BYTES = 1 << 24
HEAD_LIMIT_FACTOR = 2  # a head up to this many times the limit fails alone; a larger one ends the connection
MAX_CONTINUATIONS = 63  # frames after the first of a head
MAX_SETTINGS_BYTES = 32 * 6  # of one frame, at six bytes a setting
MAX_CONTROL_FRAMES = 2000  # frames in a row that move no request or answer, between two sweeps
MAX_UNSENT_BYTES = 1 << 20  # heads have no flow control, so a connection this far behind starts no more streams
LAST_STREAM_ID = 2**31 - 1
_END_HEADERS = 0x4
_MIN_GOAWAY_BYTES = 8

StreamT = TypeVar("StreamT", bound=Stream)


class H2StateMachine(H2Connection):
    """h2 would count all open streams for each new one, and remember 65,536 closed ones. The session does neither."""

    @property
    def open_inbound_streams(self) -> int:
        return 0

    @property
    def open_outbound_streams(self) -> int:
        return 0

    def _stream_closed_by(self, stream_id: int) -> StreamClosedBy:
        """So a frame for any closed stream is taken to have crossed our reset, and costs only that stream."""
        return StreamClosedBy.SEND_RST_STREAM


_UNCHECKED = dict.fromkeys(
    (
        "validate_inbound_headers",
        "normalize_inbound_headers",
        "validate_outbound_headers",
        "normalize_outbound_headers",
    ),
    False,
)
_CONFIGS = {side: H2Configuration(side, None, logger=None, **_UNCHECKED) for side in (False, True)}


@lru_cache(maxsize=64)
def _shared_settings(client_side: bool, *values: tuple[SettingCodes, int]) -> Settings:
    """They take 5 KiB, so connections with equal settings share them. These must never be changed."""
    return Settings(client_side, dict(values))


def _known_settings(settings: Settings) -> list[tuple[SettingCodes, int]]:
    return [(code, settings[code]) for code in SettingCodes if code in settings]


class Session(BaseConnection, Generic[StreamT]):
    def begin(self, client_side: bool, settings: dict[SettingCodes, int]) -> None:
        """Send our preface."""
        max_head_bytes = self.runtime.limits.header_bytes
        self.h2: H2Connection = H2StateMachine(_CONFIGS[client_side])
        self.h2.local_settings = _shared_settings(
            client_side, *settings.items(), (SettingCodes.MAX_HEADER_LIST_SIZE, max_head_bytes)
        )
        self.h2.encoder, self.h2.decoder = Encoder(), Decoder(HEAD_LIMIT_FACTOR * max_head_bytes)
        self.streams: dict[int, StreamT] = {}
        self.stalled: dict[Stream, None] = {}
        """The streams that have data to send and no room for it, in turn."""
        self.head_started_at = 0.0
        """When the first byte of an unfinished head came."""
        self.control_frames = 0
        self._unread = b""
        self._head_bytes = self._continuations = 0
        self._to_deliver: dict[StreamT, None] = {}
        """The streams for which something has arrived in this read."""
        self._window_grew = False
        self.h2.initiate_connection()
        self._refill_window()
        self.transmit()

    # What each role adds.

    def stream_opened(self, stream_id: int, headers: list[HeaderPair], ended: bool, now: float) -> None:
        raise ProtocolError("a server may not open streams")

    def stream_reset(self, now: float) -> None:
        """The other end has reset a stream that was open."""

    def stream_closed(self, stream: Stream, now: float) -> None:
        del self.streams[stream.id]
        self.h2.streams.pop(stream.id, None)

    def settings_changed(self, now: float) -> None: ...

    def goaway_received(self, last_stream_id: int, now: float) -> None: ...

    def protocol_failed(self, now: float) -> None:
        """The other end broke the protocol or a limit, and has been told so."""
        raise NotImplementedError

    # Sending.

    def transmit(self) -> None:
        if data := self.h2.data_to_send():
            self.write_soon(data)

    def send_goaway(self, last_stream_id: int, code: int = ErrorCodes.NO_ERROR) -> None:
        frame = GoAwayFrame(0, last_stream_id=last_stream_id, error_code=code)
        self.write(self.h2.data_to_send() + frame.serialize())

    def pause_writing(self) -> None:
        self.blocked = True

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
        """Each stream hears once of all that came for it, so a request and its body go on in one write."""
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
            size, kind = int.from_bytes(data[at : at + 3]), data[at + 3]
            if size > MAX_FRAME_BYTES:
                raise FrameTooLargeError
            if kind == HeadersFrame.type:
                self.head_started_at = self.head_started_at or now
            end = at + FRAME_HEADER_BYTES + size
            if end > len(data):
                break
            frame, at = data[at:end], end
            self._check_limits(kind, size, frame[4])
            if kind == GoAwayFrame.type and size >= _MIN_GOAWAY_BYTES:
                last_stream_id = int.from_bytes(frame[FRAME_HEADER_BYTES : FRAME_HEADER_BYTES + 4]) & LAST_STREAM_ID
                self.goaway_received(last_stream_id, now)
            else:
                for event in self._apply_settings(frame) if kind == SettingsFrame.type else self.h2.receive_data(frame):
                    self._handle_event(event, now)
        self._unread = data[at:]

    def _apply_settings(self, frame: bytes) -> list[events.Event]:
        """h2 changes a copy of the shared settings. Those of unknown kinds, which it would keep, are then dropped."""
        if len(frame) > FRAME_HEADER_BYTES + MAX_SETTINGS_BYTES:
            raise DenialOfServiceError
        h2, their_side = self.h2, not self.h2.config.client_side
        h2.remote_settings = theirs = Settings(their_side, dict(_known_settings(h2.remote_settings)))
        received = h2.receive_data(frame)
        h2.remote_settings = _shared_settings(their_side, *_known_settings(theirs))
        return received

    def _check_limits(self, kind: int, size: int, flags: int) -> None:
        """Raises ProtocolError when frames cost us work or memory beyond the limits."""
        if kind in (HeadersFrame.type, ContinuationFrame.type):
            self._head_bytes += size
            self._continuations += kind == ContinuationFrame.type
            if self._head_bytes > self.h2.decoder.max_header_list_size or self._continuations > MAX_CONTINUATIONS:
                raise DenialOfServiceError
            if flags & _END_HEADERS:
                self.head_started_at = self._head_bytes = self._continuations = self.control_frames = 0
        elif kind == DataFrame.type and size:
            self.control_frames = 0
        else:
            self.control_frames += 1
            # Each open stream may be reset, or have its window widened, all at once.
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
        """The connection has ended. Close every stream before any receiver hears of it and tries to use another."""
        streams = list({**self._to_deliver, **dict.fromkeys(self.streams.values())})
        self._to_deliver = {}
        for stream in streams:
            stream.mark_closed(now)
        return streams
