"""The daemon as a process: signals, standard error, a disk that hangs, and what systemd gives and expects."""

import asyncio
import contextlib
import gc
import logging
import os
import re
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
import uvloop

from nearload.lab.rig.cluster import Cluster, SiteSpec
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import Ports
from nearload.lab.rig.processes import NEARLOAD, wait_until
from nearload.lab.rig.services import SampleBackend
from nearload.lab.rig.toml_text import to_toml
from nearload.lab.traffic.backend import BackendSettings
from node.config.fields import HostPort
from node.process import event_loop, systemd
from node.process.logs import LogWriter
from node.process.sockets import bound_sockets, unused_socket_warnings

pytestmark = pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")

PATIENCE_S = 60
LISTENERS = ("listen", "peer_listen", "relay_listen", "admin_listen")
SIGNAL_AT_IMPORTS = """
import os, runpy, sys
number, modules = int(sys.argv.pop(1)), ("typer", "pydantic", "numpy", "node.daemon", "node.dataplane.builtin")
sys.addaudithook(lambda event, details: event == "import" and details[0] in modules and os.kill(os.getpid(), number))
runpy.run_module("nearload", run_name="__main__")
"""
# Raises the daemon's limit on the wait for a peer, which a slow machine could otherwise reach.
PATIENT_FOR_PEERS = f"""
import runpy, node.daemon
node.daemon.PEER_WAIT_S = {PATIENCE_S}
runpy.run_module("nearload", run_name="__main__")
"""
# Runs a command as systemd's socket activation would, with standard input as the passed socket.
AS_SYSTEMD = ("sh", "-c", 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null', "sh")


def signalled_at_imports(number):
    """The command `nearload`, which sends itself this signal at several of its imports."""
    return [sys.executable, "-c", SIGNAL_AT_IMPORTS, str(int(number))]


def full_pipe():
    """The two ends of a pipe that takes no more bytes."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b"\n" * 4096)
    os.set_blocking(writer, True)
    return os.fdopen(reader, "rb"), os.fdopen(writer, "wb")


@pytest.fixture
def site(tmp_path):
    """A config, and ways to start its daemon, to GET from it, and to read what it tells systemd.

    Its backend is its own admin API, so a request for /healthz goes all the way through.
    """
    with Ports() as ports, contextlib.ExitStack() as stack:
        port = {key: ports.take() for key in LISTENERS}
        config = {
            "name": "a",
            "insecure": True,
            **{key: f"[::]:{port[key]}" for key in LISTENERS},
            **{f"{kind}_advertise": f"127.0.0.1:{port[f'{kind}_listen']}" for kind in ("peer", "relay")},
            "backend": {"urls": [f"http://127.0.0.1:{port['admin_listen']}"]},
        }
        path = tmp_path / "nearload.toml"
        path.write_text(to_toml(config))
        manager = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind(f"\0nearload-test-{port['listen']}")
        manager.settimeout(PATIENCE_S)

        def start(command, **options):
            env = os.environ | {"NOTIFY_SOCKET": f"@nearload-test-{port['listen']}", "OPENBLAS_NUM_THREADS": "1"}
            process = stack.enter_context(subprocess.Popen([*command, "run", "--config", path], env=env, **options))
            stack.callback(process.kill)
            return process

        def get(key, target):
            return fetch(f"http://127.0.0.1:{port[key]}{target}")

        def told():
            return manager.recv(100).decode()

        yield SimpleNamespace(port=port, config=config, path=path, start=start, get=get, told=told)


def test_a_reload_during_the_start_is_applied_and_both_families_are_served(site):
    daemon = site.start(signalled_at_imports(signal.SIGHUP), stderr=subprocess.PIPE, text=True)
    assert site.told() == "READY=1"
    for port in site.port.values():
        for host in ("127.0.0.1", "::1"):
            socket.create_connection((host, port), PATIENCE_S).close()
    assert any("reloaded" in line for line in daemon.stderr)
    daemon.terminate()
    assert site.told() == "STOPPING=1"
    assert daemon.wait(PATIENCE_S) == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_during_the_start_is_clean(site, number):
    daemon = site.start(signalled_at_imports(number), stderr=subprocess.PIPE)
    assert (daemon.communicate(timeout=PATIENCE_S)[1], daemon.returncode) == (b"", 0)


def test_neither_an_unread_log_nor_a_disk_that_hangs_stops_requests_or_the_exit(site):
    reader, writer = full_pipe()
    with reader, writer:
        daemon = site.start(NEARLOAD, stderr=writer)
        assert site.told() == "READY=1"
        config = site.path.read_text()
        site.path.write_text("x" * 20_000 + " = 1")  # each reload logs this key

        def dropping():
            daemon.send_signal(signal.SIGHUP)
            return re.search(
                rb"^nearload_log_lines_dropped_total [1-9]", site.get("admin_listen", "/metrics").body, re.M
            )

        wait_until(dropping, PATIENCE_S, interval=0.005)
        assert any("log lines are dropped" in text for text in site.get("admin_listen", "/status").json()["warnings"])

        def reading(pipe):
            """It opens only once the daemon reads it, and from then on the daemon waits for its end."""
            daemon.send_signal(signal.SIGHUP)
            return os.fdopen(wait_until(lambda: os.open(pipe, os.O_WRONLY | os.O_NONBLOCK), PATIENCE_S), "w")

        site.path.unlink()
        for pipe in (site.path, ca := site.path.with_name("ca.pem")):
            os.mkfifo(pipe)
        with reading(site.path) as pipe:
            wait_until(lambda: site.get("listen", "/healthz").status == 200, PATIENCE_S)
            pipe.write(config.replace("http://", "https://") + 'ca = "ca.pem"\n')
        with reading(ca):
            assert site.get("listen", "/healthz").status == 200
            daemon.terminate()
            assert daemon.wait(PATIENCE_S) == 0


@pytest.mark.parametrize("blocking", [True, False])
def test_every_log_line_is_written_in_order_or_counted(blocking):
    reader, writer = full_pipe()
    os.set_blocking(writer.fileno(), blocking)
    log, count = LogWriter(writer.fileno()), 400
    gc.collect()  # otherwise the garbage of earlier tests could log while this writer is installed
    with reader, writer, log.installed():
        for number in range(count):
            log.handle(logging.makeLogRecord({"levelname": "INFO", "msg": f"{'x' * 1000} {number}"}))
        assert 0 < log.dropped < count and log.warnings()
        lines = filter(None, map(bytes.split, reader))
        assert [int(next(lines)[-1]) for _ in range(count - log.dropped)] == list(range(count - log.dropped))
        assert next(lines)[3:] == f"{log.dropped} log lines were dropped".encode().split()
        wait_until(lambda: not log.warnings())


def test_a_log_whose_reader_has_gone_counts_its_lines():
    reader, writer = os.pipe()
    os.close(reader)
    gc.collect()  # as above
    with os.fdopen(writer, "wb"), (log := LogWriter(writer)).installed():
        log.handle(logging.makeLogRecord({"msg": "%d", "args": ("no number",)}))
        wait_until(lambda: log.dropped == 1)


@pytest.mark.parametrize("closed", [True, False])
def test_only_a_write_to_a_closed_tls_connection_is_kept_from_the_log(caplog, closed):
    async def write():
        with socket.create_server(("127.0.0.1", 0)) as server:
            loop = asyncio.get_running_loop()
            transport, _ = await loop.create_connection(asyncio.Protocol, *server.getsockname())
            transport.abort()
            await asyncio.sleep(0)
            with pytest.raises(RuntimeError) as failure:
                transport.write(b"late")
        error = failure.value if closed else RuntimeError("another")
        event_loop.report_error(loop, {"message": "Fatal error on SSL protocol", "exception": error})

    uvloop.run(write())
    assert ("Fatal error" in caplog.text) != closed


def test_a_request_that_came_before_the_start_is_served_from_the_passed_socket(site, tmp_path):
    held = socket.create_server(("::", site.port["listen"]), family=socket.AF_INET6, dualstack_ipv6=True)
    # The admin API opens after `listen`, too late to be the backend of this request.
    with held, Ports() as ports, SampleBackend("a", ports.take(), BackendSettings(), tmp_path / "log") as backend:
        site.path.write_text(to_toml(site.config | {"backend": {"urls": [backend.url]}}))
        with socket.create_connection(("127.0.0.1", site.port["listen"]), PATIENCE_S) as early:
            early.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
            daemon = site.start([*AS_SYSTEMD, *NEARLOAD], stdin=held)
            assert early.recv(100).startswith(b"HTTP/1.1 200 ")
        assert backend.stats()["received"] == 1
        daemon.terminate()
        assert daemon.wait(PATIENCE_S) == 0
        # The daemon has left the socket listening, for its successor.
        socket.create_connection(("127.0.0.1", site.port["listen"]), PATIENCE_S).close()


def test_a_request_in_the_passed_socket_waits_for_a_peer_if_its_service_has_no_backend_here():
    sender = SiteSpec(
        "a", urls=["http://127.0.0.1:1"], config={"services": {"chat": {"prefix": "/chat/"}}}, start=False
    )
    with Cluster([sender, "b"]) as cluster:
        a, b = cluster["a"], cluster["b"]
        a.configure({"backend": None})
        b.configure({"services": {"chat": {"prefix": "/chat/", "backend": b.config["backend"]}}})
        b.reload()
        cluster.wait_until(lambda: "chat" in b.status()["services"])
        address = HostPort.parse(a.config["listen"])
        with socket.create_server(address) as held, socket.create_connection(address, PATIENCE_S) as early:
            early.sendall(b"GET /chat/ HTTP/1.1\r\nHost: a\r\n\r\n")
            command = [*AS_SYSTEMD, sys.executable, "-c", PATIENT_FOR_PEERS, "run", "--config", a.config_path]
            with subprocess.Popen(command, stdin=held) as daemon:
                try:
                    assert early.recv(1000).startswith(b"HTTP/1.1 200 ")
                finally:
                    daemon.kill()


@pytest.mark.parametrize(
    ("bound", "wanted", "taken"),
    [("127.0.0.1", "localhost", True), ("::", "0.0.0.0", True), ("::1", "0::1", True), ("::1", "127.0.0.1", False)],
)
def test_a_passed_socket_is_matched_by_its_address(monkeypatch, bound, wanted, taken):
    family = socket.AF_INET6 if ":" in bound else socket.AF_INET
    with Ports() as ports, socket.create_server((bound, port := ports.take()), family=family) as held:
        passed = [held]
        monkeypatch.setattr("node.process.sockets.passed_sockets", lambda: passed)
        found = bound_sockets(HostPort(wanted, port))
        assert (held in found, len(unused_socket_warnings())) == (taken, not taken)
        for each in found:
            each.close()


def test_sockets_that_were_meant_for_another_process_are_left_alone(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as held:
        monkeypatch.setattr(systemd, "FIRST_DESCRIPTOR", held.fileno())
        monkeypatch.setenv("LISTEN_FDS", "1")
        for process, expected in ((os.getppid(), []), (os.getpid(), [held.fileno()])):
            monkeypatch.setenv("LISTEN_PID", str(process))
            assert [each.detach() for each in systemd.passed_sockets.__wrapped__()] == expected
