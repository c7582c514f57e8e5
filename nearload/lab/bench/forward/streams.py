"""A daemon's resident memory with 1,000 HTTP/2 streams: busy, idle and stalled."""

import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from h2 import events
from h2.connection import H2Connection

from nearload.lab.bench.forward.contenders import ForwardTestbed
from nearload.lab.bench.forward.h2load import run_h2load
from nearload.lab.bench.forward.memory import STEP_S, TIMEOUT_S, MemoryUsage, read_memory
from nearload.lab.rig.cluster import RunningSite, SiteSpec
from node.config.fields import HostPort

STREAMS = 1000
FEW_CONNECTIONS = 10
READ_BYTES = 1 << 16


def measure_streams(progress: Callable[[str], None]) -> Iterator[MemoryUsage]:
    """Each reading is of a new daemon, since a process seldom gives memory back."""
    for what, path, connections in (
        ("small replies", "/small", FEW_CONNECTIONS),
        ("small replies", "/small", STREAMS),
        ("1 MiB replies", "/large", FEW_CONNECTIONS),
    ):
        progress(f"streams: {what}")
        with ForwardTestbed() as testbed:
            site = testbed.cluster(SiteSpec("server", urls=[testbed.direct.url]))["server"]
            each = STREAMS // connections
            run = run_h2load(site.url + path, connections, each, 2 * STEP_S, testbed.folder, testbed.load_cpus)
            if run.errors or not run.requests:
                raise RuntimeError(f"{run.errors} of {run.requests} requests for {path} failed")
            yield read_memory(site, f"{STREAMS:,} streams on {connections:,} connections, {what}")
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
            with _held_streams(site, path):
                time.sleep(STEP_S)
                yield read_memory(site, f"{STREAMS:,} streams, {what}")


@contextmanager
def _held_streams(site: RunningSite, path: str) -> Iterator[None]:
    """Streams whose answers have begun, and whose windows are never widened."""
    head = [(":method", "GET"), (":scheme", "http"), (":authority", "bench"), (":path", path)]
    each = STREAMS // FEW_CONNECTIONS
    with ExitStack() as stack:
        for _ in range(FEW_CONNECTIONS):
            sock = stack.enter_context(socket.create_connection(HostPort.parse(site.config["listen"]), TIMEOUT_S))
            client = H2Connection()
            client.initiate_connection()
            for _ in range(each):
                client.send_headers(client.get_next_available_stream_id(), head, end_stream=True)
            sock.sendall(client.data_to_send())
            begun = 0
            while begun < each:
                if not (data := sock.recv(READ_BYTES)):
                    raise RuntimeError("the daemon closed a connection")
                begun += sum(isinstance(event, events.ResponseReceived) for event in client.receive_data(data))
        if (still_open := site.status()["in_flight"]) != STREAMS:
            raise RuntimeError(f"{still_open} of {STREAMS} streams are open")
        yield
