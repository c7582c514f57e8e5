"""The HTTP/2 side of the rig in `rig.py`: clients and backends built on the h2 library.

They send whatever headers a test gives them, valid or not. A test can also stall a stream, by setting its `held`.
"""

import asyncio

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.settings import SettingCodes, Settings
from hpack import Encoder
from hyperframe.frame import GoAwayFrame

from tests.node.dataplane.builtin.rig import until

GRPC = [("content-type", "application/grpc"), ("te", "trailers")]


def head(path="/", method="GET", headers=(), host="shop.test"):
    """The header list of a request."""
    return [(":method", method), (":scheme", "http"), (":authority", host), (":path", path), *headers]


def encoded(headers):
    return [tuple(part.encode("latin-1") for part in header) for header in headers]


def decoded(headers):
    return [(name.decode("latin-1"), value.decode("latin-1")) for name, value in headers]


class Stream:
    """One stream of a client or a backend: what it has received, and ways to send. `stream[name]` is a header."""

    def __init__(self, wire, stream_id):
        self.wire, self.id = wire, stream_id
        self.headers, self.interim, self.trailers = None, [], []
        self.body = bytearray()
        self.ended = self.ended_with_head = self.held = False
        self.reset_code = None
        self.sent_bytes = self._unacknowledged = 0

    def all(self, name):
        return [value for key, value in self.headers if key == name]

    def __getitem__(self, name):
        return ", ".join(self.all(name)) or None

    @property
    def status(self):
        return int(self[":status"])

    async def begun(self):
        """Wait for the headers, or a reset."""
        await until(lambda: self.headers or self.reset_code is not None)
        return self

    async def done(self):
        """Wait for the end of the stream, or a reset."""
        await until(lambda: self.ended or self.reset_code is not None)
        return self

    def release(self):
        """Stop holding the stream, and give its sender back the window that it has used."""
        self.held = False
        state = self.wire.h2.streams.get(self.id)
        if self._unacknowledged and state and not state.closed:
            self.wire.h2.increment_flow_control_window(self._unacknowledged, self.id)
        self._unacknowledged = 0
        self.wire.transmit()

    def send_head(self, headers, end=False):
        self.wire.h2.send_headers(self.id, encoded(headers), end_stream=end)
        self.wire.transmit()

    async def send(self, data, end=False):
        """Send a body as fast as flow control allows. Stops early if the stream is reset."""
        h2, data = self.wire.h2, memoryview(data)
        while data and self.reset_code is None:
            size = min(len(data), h2.local_flow_control_window(self.id), h2.max_outbound_frame_size)
            if size <= 0:
                self.wire.heard.clear()
                await self.wire.heard.wait()
                continue
            h2.send_data(self.id, bytes(data[:size]))
            data, self.sent_bytes = data[size:], self.sent_bytes + size
            self.wire.transmit()
        if end and self.reset_code is None:
            h2.end_stream(self.id)
            self.wire.transmit()

    async def respond(self, body=b"ok", status=200, headers=(), trailers=()):
        """Send a whole response."""
        self.send_head([(":status", str(status)), *headers], end=not body and not trailers)
        if body:
            await self.send(body, end=not trailers)
        if trailers:
            self.send_head(trailers, end=True)

    def reset(self, code):
        self.wire.h2.reset_stream(self.id, code)
        self.wire.transmit()


class GoawayRecorder(H2Connection):
    """Records GOAWAY frames and carries on. Plain h2 would treat one as the end of every stream."""

    def _receive_goaway_frame(self, frame):
        self.goaways.append(frame)
        return [], []


class PlainEncoder(Encoder):
    """Skips Huffman coding, which is slow for the large headers that tests send."""

    def encode(self, headers, huffman=False):
        return super().encode(headers, False)


class Wire(asyncio.Protocol):
    """The client's or the backend's end of an HTTP/2 connection. `heard` is set whenever bytes arrive."""

    def __init__(self, opened=None, settings=None):
        """With `opened` it is a server, and calls that with each new stream."""
        checks = ("validate_outbound_headers", "normalize_outbound_headers", "normalize_inbound_headers")
        self.h2 = GoawayRecorder(H2Configuration(client_side=not opened, **dict.fromkeys(checks, False)))
        self.h2.local_settings = Settings(not opened, settings or {})
        self.h2.encoder, self.h2.decoder.max_header_list_size = PlainEncoder(), 1 << 20
        self.goaways = self.h2.goaways = []
        self.opened, self.streams, self.lost = opened, {}, False
        self.heard = asyncio.Event()

    def connection_made(self, transport):
        self.transport = transport
        self.h2.initiate_connection()
        self.h2.increment_flow_control_window(1 << 30)
        self.transmit()

    def connection_lost(self, exc):
        self.lost = True

    def transmit(self, raw=b""):
        if not self.transport.is_closing():
            self.transport.write(self.h2.data_to_send() + raw)

    def go_away(self, last_stream_id):
        self.transmit(GoAwayFrame(0, last_stream_id=last_stream_id).serialize())

    def data_received(self, data):
        for event in self.h2.receive_data(data):
            if isinstance(event, events.RequestReceived):
                self.streams[event.stream_id] = Stream(self, event.stream_id)
            if stream := self.streams.get(getattr(event, "stream_id", 0)):
                self._note(stream, event)
        self.heard.set()
        self.transmit()

    def _note(self, stream, event):
        if isinstance(event, events.RequestReceived | events.ResponseReceived):
            stream.headers, stream.ended_with_head = decoded(event.headers), event.stream_ended is not None
            if self.opened:
                self.opened(stream)
        elif isinstance(event, events.InformationalResponseReceived):
            stream.interim.append(dict(decoded(event.headers)))
        elif isinstance(event, events.TrailersReceived):
            stream.trailers = decoded(event.headers)
        elif isinstance(event, events.DataReceived):
            stream.body += event.data
            stream._unacknowledged += event.flow_controlled_length
            if not stream.held:
                stream.release()
        elif isinstance(event, events.StreamEnded):
            stream.ended = True
        elif isinstance(event, events.StreamReset):
            stream.reset_code = event.error_code

    def open(self, headers, end=True):
        stream = Stream(self, self.h2.get_next_available_stream_id())
        self.streams[stream.id] = stream
        stream.send_head(headers, end)
        return stream

    async def exchange(self, headers, body=b"", trailers=()):
        """Send a request, and wait for its whole response."""
        stream = self.open(headers, end=not body and not trailers)
        if body:
            await stream.send(body, end=not trailers)
        if trailers:
            stream.send_head(trailers, end=True)
        return await stream.done()

    async def greeted(self):
        """Wait for the forwarder's SETTINGS."""
        await until(lambda: SettingCodes.MAX_HEADER_LIST_SIZE in self.h2.remote_settings)
        return self


async def echo(stream):
    await stream.done()
    if stream.ended:
        await stream.respond(bytes(stream.body) or b"ok")


async def silent(stream):
    pass


class Backend:
    """An HTTP/2 server that calls `handler(stream)` when a request's headers have arrived.

    Streams are listed in `seen`, except health checks, which are listed in `checks`.
    """

    def __init__(self, handler, port, tls, settings):
        self.handler, self.port, self.tls, self.settings = handler, port, tls, settings
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"
        self.seen, self.checks, self.wires, self._tasks = [], [], [], []

    async def start(self):
        self._server = await asyncio.get_running_loop().create_server(
            self._accept, "127.0.0.1", self.port, ssl=self.tls
        )
        return self

    def _accept(self):
        self.wires.append(Wire(self._opened, self.settings))
        return self.wires[-1]

    def _opened(self, stream):
        (self.checks if stream["user-agent"] == "nearload" else self.seen).append(stream)
        self._tasks.append(asyncio.ensure_future(self.handler(stream)))

    async def stop(self):
        self._server.close()
        for wire in self.wires:
            if hasattr(wire, "transport"):
                wire.transport.abort()
        for task in self._tasks:
            task.cancel()
        results = await asyncio.gather(*self._tasks, return_exceptions=True)
        assert not [result for result in results if isinstance(result, Exception)]


class Http2:
    """What the `http2` fixture gives: it makes clients and backends, which are closed after the test."""

    def __init__(self, rig):
        self.rig, self.wires = rig, []

    async def connect(self, site, **options):
        _, wire = await asyncio.get_running_loop().create_connection(Wire, *site.config.listen, **options)
        self.wires.append(wire)
        return wire

    async def backend(self, handler=echo, tls=None, **settings):
        codes = {SettingCodes[name.upper()]: value for name, value in settings.items()}
        self.rig.backends.append(await Backend(handler, self.rig.ports.take(), tls, codes).start())
        return self.rig.backends[-1]

    def close(self):
        for wire in self.wires:
            wire.transport.abort()
