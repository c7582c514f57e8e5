"""A daemon's resident memory under many connections, many requests and long transfers."""

import http.client
import re
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import BinaryIO, cast

from nearload.lab.bench.forward.contenders import ForwardTestbed
from nearload.lab.bench.forward.load_tools import run_wrk
from nearload.lab.rig.cluster import RunningSite, SiteSpec
from nearload.lab.rig.ports import HOST
from nearload.lab.rig.processes import wait_until
from node.config.fields import HostPort

MIB = 1 << 20
CONNECTIONS = 1000
STEP_S = 2
SLOW_PAUSE_S = 0.003  # after each MiB, which makes the reader the slower side
PIPELINED = 8  # 1 MiB replies asked for by a client that never reads: more than the kernel will buffer
TIMEOUT_S = 60


@dataclass(frozen=True)
class MemoryUsage:
    what: str
    resident_mib: float
    peak_mib: float
    """Since the reading before."""


def measure_memory(requests: int, transfer_mib: int, progress: Callable[[str], None]) -> Iterator[MemoryUsage]:
    with ForwardTestbed() as testbed:
        site = testbed.cluster(SiteSpec("server", urls=[testbed.direct.url]))["server"]

        def load(path: str, connections: int) -> int:
            run = run_wrk(site.url + path, connections, STEP_S, testbed.folder, testbed.load_cpus)
            if run.errors or not run.requests:
                raise RuntimeError(f"{run.errors} of {run.requests} requests for {path} failed")
            return run.requests

        yield read_memory(site, "idle")
        load("/small", CONNECTIONS)
        yield read_memory(site, f"{CONNECTIONS:,} connections, small replies")
        done = 0
        while done < requests:
            progress(f"memory: {done:,} of {requests:,} requests")
            done += load("/small", 64)
        yield read_memory(site, f"{done:,} more requests")
        progress("memory: transfers")
        yield from _transfers(site, transfer_mib, testbed.direct.url)
        load("/large", CONNECTIONS)
        yield read_memory(site, f"{CONNECTIONS:,} connections, 1 MiB replies")
        with ExitStack() as stack:
            for _ in range(CONNECTIONS):
                client = stack.enter_context(socket.create_connection(HostPort.parse(site.config["listen"])))
                client.sendall(b"GET /large HTTP/1.1\r\nHost: bench\r\n\r\n" * PIPELINED)
            time.sleep(2 * STEP_S)
            yield read_memory(site, f"{CONNECTIONS:,} clients that stop reading")


def read_memory(site: RunningSite, what: str) -> MemoryUsage:
    status = Path(f"/proc/{site.pid}/status").read_text()
    Path(f"/proc/{site.pid}/clear_refs").write_text("5")  # starts the peak anew
    kib = dict(re.findall(r"(VmRSS|VmHWM):\s+(\d+)", status))
    return MemoryUsage(what, int(kib["VmRSS"]) / 1024, int(kib["VmHWM"]) / 1024)


def _read_slowly(stream: BinaryIO, mib: int) -> None:
    for _ in range(mib):
        if len(stream.read(MIB)) != MIB:
            raise RuntimeError("a transfer broke off")
        time.sleep(SLOW_PAUSE_S)


class _Bulk(BaseHTTPRequestHandler):
    """Reads a PUT slowly, and answers a GET of /N with N MiB."""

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
    with HTTPServer((HOST, 0), _Bulk) as server, ExitStack() as stack:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stack.callback(server.shutdown)
        _switch_backend(site, f"http://{HOST}:{server.server_port}")
        client = stack.enter_context(closing(http.client.HTTPConnection(site.config["listen"], timeout=TIMEOUT_S)))
        client.request("PUT", "/", (bytes(MIB) for _ in range(mib)), {"Content-Length": str(mib * MIB)})
        answer = client.getresponse()
        if answer.read() or answer.status != 204:
            raise RuntimeError(f"the upload was answered with {answer.status}")
        yield read_memory(site, f"{mib:,} MiB up to a slow backend")
        client.request("GET", f"/{mib}")
        _read_slowly(cast(BinaryIO, client.getresponse()), mib)
        yield read_memory(site, f"{mib:,} MiB down to a slow client")
    _switch_backend(site, usual_backend)


def _switch_backend(site: RunningSite, url: str) -> None:
    reloads = site.log().count("reloaded")
    site.configure({"backend": {"urls": [url]}})
    site.reload()
    wait_until(lambda: site.log().count("reloaded") > reloads, what="the daemon to reload")
