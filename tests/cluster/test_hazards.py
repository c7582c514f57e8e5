"""Early heads, a hang and a thin link on real daemons. `tests/nearload/lab/test_hazards.py` has their figures."""

import re
import socket
import socketserver
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.traffic.load import Load, summarise
from node.config.fields import HostPort
from tests.cluster.sites import PATIENT, arrivals, reconfigure, site, traffic

pytestmark = [pytest.mark.system, pytest.mark.parametrize("routing", ["adaptive", "fractions"])]
BODY = b"x" * 60_000


@contextmanager
def serving(handle):
    """Calls `handle` with each connection's socket, on a thread of its own. Gives the address."""

    def quietly(connection, *_):
        with suppress(OSError):
            handle(connection)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), quietly) as server:
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def pool_of_two(name, work_s, early):
    """A backend for requests without a body."""
    workers = threading.Semaphore(2)
    head = f"HTTP/1.1 200 OK\r\nX-Site: {name}\r\nContent-Length: {len(BODY)}\r\n\r\n".encode()

    def handle(connection):
        for line in connection.makefile("rb"):
            if line == b"\r\n":
                connection.sendall(head * early)
                with workers:
                    time.sleep(work_s)
                connection.sendall(head * (not early) + BODY)

    return handle


@contextmanager
def two_pools(routing, work_s, early):
    with ExitStack() as stack:
        urls = {name: "http://" + stack.enter_context(serving(pool_of_two(name, work_s, early))) for name in "ab"}
        sites = [SiteSpec(name, urls=[url]) for name, url in urls.items()]
        yield stack.enter_context(Cluster(sites, config=PATIENT | {"routing": routing}))


def test_a_queue_behind_early_heads_spills(routing):
    with two_pools(routing, 1.5, early=True) as cluster, traffic(cluster, {"a": 2}, method="POST") as load:
        cluster.wait_until(lambda: cluster["a"].share("b") > 0.3 and len(load.records) > 20)
        assert cluster["a"].members()["a"]["demand"] > 1.5
        summary = summarise(load.stop())
    assert summary.failures == {} and summary.shares["b"] > 0.25


def test_a_hung_site_is_ejected_by_its_peer_and_by_itself(routing):
    with Cluster([site("a", routing=routing), site("b", routing=routing)]) as cluster:
        with Load(arrivals(cluster, {"a": 24, "b": 4}, method="POST"), timeout_s=3):
            cluster.wait_until(lambda: cluster["a"].status()["actual_fractions"].get("b"))
            cluster["b"].backend.set(workers=0, slowdown=1000)
            cluster.wait_until(lambda: all("b" in each.status()["blamed"] for each in cluster))
        assert any("'b' fails requests" in warning for warning in cluster["a"].status()["warnings"])


def test_a_thin_link_is_priced_as_travel(routing):
    wire = threading.Lock()

    def pump(source, sink, bytes_per_s):
        with suppress(OSError):
            while data := source.recv(6000):
                with wire:
                    time.sleep(len(data) / bytes_per_s)
                sink.sendall(data)

    def link(near):
        with socket.create_connection(HostPort.parse(cluster["b"].config["relay_listen"])) as far:
            threading.Thread(target=pump, args=(far, near, len(BODY)), daemon=True).start()
            pump(near, far, float("inf"))

    def travel_ms():
        found = re.search(r"(\d+) ms of travel", cluster["a"].members()["b"]["reason"])
        return int(found[1]) if found else 0

    with two_pools(routing, 0.2, early=False) as cluster, serving(link) as address:
        reconfigure(cluster["a"], {"peers": {"b": {"relay_address": address}}})
        with traffic(cluster, {"a": 12}, method="POST"):
            cluster.wait_until(lambda: travel_ms() > 500)
        assert cluster["a"].members()["b"]["rtt_ms"] < 250
