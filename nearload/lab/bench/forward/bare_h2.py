"""A minimal HTTP/2 server on the h2 library. Its rate is the ceiling for any proxy built on h2, as nearload's is.

The forwarder benchmark runs it as a process, with a port as its argument, both as a contender and as an HTTP/2 backend.
It uses uvloop, as the daemon does, and h2's header validation is off. It serves three paths:

- `/small`: a complete response of SMALL_BYTES.
- `/open`: response headers, and then nothing, so that the stream stays open.
- `/endless`: as much body as flow control allows.
"""

import asyncio
import contextlib
import sys
from typing import cast

import uvloop
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import StreamClosedError

from nearload.lab.rig.ports import HOST

SMALL_BYTES = 100
_SMALL = b"x" * SMALL_BYTES
_OPEN_HEADERS = [(b":status", b"200"), (b"content-type", b"text/plain")]
_SMALL_HEADERS = [*_OPEN_HEADERS, (b"content-length", b"%d" % SMALL_BYTES)]
_CONFIG = H2Configuration(
    client_side=False,
    validate_inbound_headers=False,
    normalize_inbound_headers=False,
    validate_outbound_headers=False,
    normalize_outbound_headers=False,
)


class BareH2Server(asyncio.Protocol):
    """One connection, in cleartext HTTP/2 with prior knowledge."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._endless: set[int] = set()  # the ids of the streams that asked for /endless
        self._h2 = H2Connection(_CONFIG)
        self._h2.initiate_connection()
        self._transport.write(self._h2.data_to_send())

    def data_received(self, data: bytes) -> None:
        received = self._h2.receive_data(data)
        if received and isinstance(received[-1], events.ConnectionTerminated):
            self._transport.close()
            return
        for event in received:
            if isinstance(event, events.RequestReceived):
                self._respond(event.stream_id, cast(dict[bytes, bytes], dict(event.headers))[b":path"])
            elif isinstance(event, events.StreamReset):
                self._endless.discard(event.stream_id)
        for stream_id in self._endless:
            while (size := min(self._h2.local_flow_control_window(stream_id), self._h2.max_outbound_frame_size)) > 0:
                self._h2.send_data(stream_id, bytes(size))
        self._transport.write(self._h2.data_to_send())

    def _respond(self, stream_id: int, path: bytes) -> None:
        if path == b"/small":
            self._h2.send_headers(stream_id, _SMALL_HEADERS)
            self._h2.send_data(stream_id, _SMALL, end_stream=True)
            return
        with contextlib.suppress(StreamClosedError):  # the client may have reset the stream in the same read
            self._h2.send_headers(stream_id, _OPEN_HEADERS)
            if path == b"/endless":
                self._endless.add(stream_id)


async def serve(port: int) -> None:
    server = await asyncio.get_running_loop().create_server(BareH2Server, HOST, port, backlog=4096)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1])))
