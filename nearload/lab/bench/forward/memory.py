"""Measures a daemon's resident memory under many connections, many HTTP/2 streams and long transfers.

These are the parts "memory" and "streams" of `nearload bench forward`. The cases with a slow or stalled reader check
that the forwarder applies backpressure, and does not buffer without bound.
"""

import http.client
import re
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import BinaryIO, cast

from h2 import events
from h2.connection import H2Connection

from nearload.lab.bench.forward.contenders import ForwardTestbed
from nearload.lab.bench.forward.load_tools import ToolRun
from nearload.lab.rig.cluster import RunningSite, SiteSpec
from nearload.lab.rig.ports import HOST
from nearload.lab.rig.processes import wait_until
from node.config.fields import HostPort

MIB = 1 << 20
CONNECTIONS = 1000
STREAMS = 1000
HTTP2_CONNECTIONS = 10
"""The connections over which the streams are spread, where each stream does not have its own."""
LOAD_S = 2
"""The length of one run of load, and the time that buffers get to fill."""
SLOW_READ_PAUSE_S = 0.003
"""A slow reader's pause after each MiB, which is enough to make it the bottleneck."""
PIPELINED_REQUESTS = 8
"""The 1 MiB responses that a stalled client asks for: more than the kernel will buffer."""
TIMEOUT_S = 60


@dataclass(frozen=True)
class MemoryUsage:
    """A daemon's memory after the load that `what` describes."""

    what: str
    resident_mib: float
    peak_mib: float
    """The most that was resident since the previous measurement."""


def measure_memory(requests: int, transfer_mib: int, progress: Callable[[str], None]) -> Iterator[MemoryUsage]:
    """Put one daemon through a series of HTTP/1.1 loads, and measure it after each."""
    with ForwardTestbed() as testbed:
        site = testbed.cluster(SiteSpec("server", urls=[testbed.direct.url]))["server"]

        def load(path: str, connections: int) -> int:
            return _checked(testbed.load.wrk(site.url + path, connections, LOAD_S), path).requests

        yield _usage(site, "idle")
        load("/small", CONNECTIONS)
        yield _usage(site, f"{CONNECTIONS:,} connections, small responses")
        done = 0
        while done < requests:
            progress(f"memory: {done:,} of {requests:,} requests")
            done += load("/small", 64)
        yield _usage(site, f"{done:,} more requests")
        progress("memory: transfers")
        yield from _transfers(site, transfer_mib, testbed.direct.url)
        load("/large", CONNECTIONS)
        yield _usage(site, f"{CONNECTIONS:,} connections, 1 MiB responses")
        with ExitStack() as stack:
            for _ in range(CONNECTIONS):
                client = stack.enter_context(_connect(site))
                client.sendall(b"GET /large HTTP/1.1\r\nHost: bench\r\n\r\n" * PIPELINED_REQUESTS)
            time.sleep(2 * LOAD_S)
            yield _usage(site, f"{CONNECTIONS:,} clients that stop reading")


def measure_streams(progress: Callable[[str], None]) -> Iterator[MemoryUsage]:
    """Measure busy, idle and stalled HTTP/2 streams, each on a new daemon, since a process seldom gives memory back."""
    for what, path, connections in (
        ("small responses", "/small", HTTP2_CONNECTIONS),
        ("small responses", "/small", STREAMS),
        ("1 MiB responses", "/large", HTTP2_CONNECTIONS),
    ):
        progress(f"streams: {what}")
        with ForwardTestbed() as testbed:
            site = testbed.cluster(SiteSpec("server", urls=[testbed.direct.url]))["server"]
            _checked(testbed.load.h2load(site.url + path, connections, STREAMS // connections, 2 * LOAD_S), path)
            yield _usage(site, f"{STREAMS:,} streams on {connections:,} connections, {what}")
    for what, path, protocol in (
        ("idle, HTTP/2 backend", "/open", "http2"),
        ("not read, HTTP/2 backend", "/endless", "http2"),
        ("not read, HTTP/1 backend", "/large", "http1"),
    ):
        progress(f"streams: {what}")
        with ForwardTestbed() as testbed:
            backend = testbed.bare_h2("backend") if protocol == "http2" else testbed.direct
            spec = SiteSpec("server", urls=[backend.url], config={"backend": {"protocol": protocol}})
            site = testbed.cluster(spec)["server"]
            with _stalled_streams(site, path):
                time.sleep(LOAD_S)
                yield _usage(site, f"{STREAMS:,} streams, {what}")


def _checked(run: ToolRun, path: str) -> ToolRun:
    if run.errors or not run.requests:
        raise RuntimeError(f"{run.errors} of {run.requests} requests for {path} failed")
    return run


def _connect(site: RunningSite) -> socket.socket:
    return socket.create_connection(HostPort.parse(site.config["listen"]), TIMEOUT_S)


@contextmanager
def _stalled_streams(site: RunningSite, path: str) -> Iterator[None]:
    """Hold STREAMS streams whose responses have begun, and never send a WINDOW_UPDATE for them."""
    headers = [(":method", "GET"), (":scheme", "http"), (":authority", "bench"), (":path", path)]
    per_connection = STREAMS // HTTP2_CONNECTIONS
    with ExitStack() as stack:
        for _ in range(HTTP2_CONNECTIONS):
            sock = stack.enter_context(_connect(site))
            client = H2Connection()
            client.initiate_connection()
            for _ in range(per_connection):
                client.send_headers(client.get_next_available_stream_id(), headers, end_stream=True)
            sock.sendall(client.data_to_send())
            begun = 0
            while begun < per_connection:
                if not (data := sock.recv(65_536)):
                    raise RuntimeError("the daemon closed a connection")
                begun += sum(isinstance(event, events.ResponseReceived) for event in client.receive_data(data))
        if (open_requests := site.status()["in_flight"]) != STREAMS:
            raise RuntimeError(f"{open_requests} of {STREAMS} streams are open")
        yield


def _usage(site: RunningSite, what: str) -> MemoryUsage:
    status = Path(f"/proc/{site.pid}/status").read_text()
    Path(f"/proc/{site.pid}/clear_refs").write_text("5")  # resets the peak, VmHWM; see proc(5)
    kib = dict(re.findall(r"(VmRSS|VmHWM):\s+(\d+)", status))
    return MemoryUsage(what, int(kib["VmRSS"]) / 1024, int(kib["VmHWM"]) / 1024)


def _read_slowly(stream: BinaryIO, mib: int) -> None:
    for _ in range(mib):
        if len(stream.read(MIB)) != MIB:
            raise RuntimeError("a transfer broke off")
        time.sleep(SLOW_READ_PAUSE_S)


class _BulkBackend(BaseHTTPRequestHandler):
    """Reads the body of a PUT slowly, and responds to a GET of /N with N MiB."""

    def do_PUT(self) -> None:
        _read_slowly(cast(BinaryIO, self.rfile), int(self.headers["Content-Length"]) // MIB)
        self.send_response_only(204)
        self.end_headers()

    def do_GET(self) -> None:
        self.send_response_only(200)
        self.end_headers()
        for _ in range(int(self.path[1:])):
            self.wfile.write(bytes(MIB))


def _transfers(site: RunningSite, mib: int, usual_backend: str) -> Iterator[MemoryUsage]:
    """Upload and then download `mib` through the daemon, each to a slow reader."""
    with HTTPServer((HOST, 0), _BulkBackend) as server, ExitStack() as stack:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stack.callback(server.shutdown)
        _switch_backend(site, f"http://{HOST}:{server.server_port}")
        client = stack.enter_context(closing(http.client.HTTPConnection(site.config["listen"], timeout=TIMEOUT_S)))
        client.request("PUT", "/", (bytes(MIB) for _ in range(mib)), {"Content-Length": str(mib * MIB)})
        response = client.getresponse()
        if response.read() or response.status != 204:
            raise RuntimeError(f"the upload got the status {response.status}")
        yield _usage(site, f"{mib:,} MiB up to a slow backend")
        client.request("GET", f"/{mib}")
        _read_slowly(cast(BinaryIO, client.getresponse()), mib)
        yield _usage(site, f"{mib:,} MiB down to a slow client")
    _switch_backend(site, usual_backend)


def _switch_backend(site: RunningSite, url: str) -> None:
    reloads = site.log().count("reloaded")
    site.configure({"backend": {"urls": [url]}})
    site.reload()
    wait_until(lambda: site.log().count("reloaded") > reloads, what="the daemon to reload")
