"""Real HAProxy processes, steered by a data plane that the test drives in place of a daemon.

`Rig.site` makes a site: a config, an HAProxy, an `EchoBackend` and, on request, an `HAProxyPlane`. The planes run on an
event loop in a thread, so tests are plain blocking code.
"""

import asyncio
import csv
import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from socketserver import TCPServer

import pytest
import uvloop
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from coordinator.model.server import Model
from coordinator.routing.plan import Plan, Target
from nearload import certs
from nearload.lab.rig.fetch import fetch
from nearload.lab.rig.ports import Ports
from nearload.lab.rig.processes import Process, wait_until
from nearload.lab.rig.toml_text import to_toml
from node.config import load_config
from node.config.files import merged
from node.config.services import DEFAULT
from node.dataplane.contract import Steering
from node.dataplane.haproxy import HAProxyPlane, layout
from node.dataplane.haproxy.certificates import prepare
from node.dataplane.haproxy.render import render
from node.tls.credentials import Credentials

PROGRAM = shutil.which("haproxy") or shutil.which("haproxy", path="/usr/sbin")
QUICK = Model(1.0, 1)
SLOW = Model(3_600_000.0, 64)  # beside such work, any error is too quick to have been work
ODD_NAME = 'São ~ "x" $HOME #%s;\'\\ a:41'
TIMEOUT_S = 60


def self_signed(folder, host):
    """Writes a certificate for `host` and its key, and returns their paths."""
    key, name, now = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string(f"CN={host}"),
        datetime.now(UTC),
    )
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), False)
    (folder / "web.crt").write_bytes(builder.sign(key, SHA256()).public_bytes(Encoding.PEM))
    (folder / "web.key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return folder / "web.crt", folder / "web.key"


class HAProxy:
    """One instance of a site, in master-worker mode as systemd runs it.

    If `release` is set, that earlier release of nearload prints its configuration.
    """

    def __init__(self, config_path, index=0):
        self._config_path, self._index = config_path, index
        self.socket = load_config(config_path).dataplane.all_instances[index].socket
        self.path = config_path.with_name(f"haproxy-{index}.cfg")
        self.process = self.release = None

    def write(self):
        if self.release:
            command = [*self.release.command, "haproxy-config", "--config", self._config_path]
            self.path.write_bytes(subprocess.check_output(command, env=os.environ | self.release.env))
        else:
            config = load_config(self._config_path)
            ca_file, _ = prepare(config)
            self.path.write_text(render(config, config.dataplane.all_instances[self._index], ca_file))

    def edit(self, old, new):
        """Changes the printed text. Start or reload with `write=False` to use it."""
        text = self.path.read_text()
        assert old in text
        self.path.write_text(text.replace(old, new))

    def start(self, write=True):
        if write:
            self.write()
        self.process = Process([PROGRAM, "-W", "-db", "-f", self.path], self.path.with_suffix(".log"))
        self.process.wait_for(self.pid)
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            wait_until(self._gone)  # the worker outlives its master by a moment

    def _gone(self):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.setblocking(False)
            return connection.connect_ex(str(self.socket)) in (errno.ECONNREFUSED, errno.ENOENT)

    def reload(self, write=True):
        old = self.pid()
        if write:
            self.write()
        # The master ignores the signal until it has finished starting.
        wait_until(lambda: "Loading success" in self.process.log().rpartition("Reloading HAProxy")[2])
        self.process.signal(signal.SIGUSR2)
        self.process.wait_for(lambda: self.pid() not in (old, None))

    def ask(self, command):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(TIMEOUT_S)
            connection.connect(str(self.socket))
            connection.sendall(f"{command}\n".encode())
            return b"".join(iter(lambda: connection.recv(65536), b"")).decode()

    def pid(self):
        return dict(line.partition(": ")[::2] for line in self.ask("show info").splitlines()).get("Pid")

    def servers(self, backend):
        rows = csv.DictReader(self.ask(f"show stat {backend} 4 -1").removeprefix("# ").splitlines())
        return {row["svname"]: row for row in rows}

    def peers(self):
        servers = self.servers(layout.PEERS).items()
        return {layout.site_of(name): row for name, row in servers if not name.startswith(layout.INTERNAL_PREFIX)}

    def share(self, acl):
        """The share of requests that an ACL of draws matches."""
        ends = [int(line.rpartition(":")[2]) + 1 for line in self.ask(f"show acl #{acl}").splitlines() if line]
        return max(ends, default=0) / layout.SHARE_SCALE

    def relayed_share(self):
        """The planned share of the other sites, in the default service."""
        entries = [line.split()[1:] for line in self.ask(f"show map {layout.RANGES}").splitlines() if line]
        ranges = [key.split(":") for key, site in entries if site.isdigit() and int(site) != layout.LOCAL_ID]
        return (
            sum(int(high) + 1 - int(low) for low, high in ranges if int(low) < layout.SHARE_SCALE) / layout.SHARE_SCALE
        )


class _Echo(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    wbufsize = -1

    @property
    def disable_nagle_algorithm(self):
        return self.server.address_family != socket.AF_UNIX

    def handle(self):
        self.server.connections.add(self.connection)
        with suppress(OSError):
            super().handle()

    def finish(self):
        with suppress(OSError):
            super().finish()

    def do_GET(self):
        backend, began = self.server, time.perf_counter()
        self.rfile.read(int(self.headers["Content-Length"] or 0))
        with backend.lock:
            backend.received[self.command] += 1
        backend.hosts.add(self.headers["Host"])
        if backend.hang_up:
            self.close_connection = True
            return
        if self.headers["Upgrade"] == "websocket":
            self.wfile.write(b"HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n")
            self.wfile.write(b"Sec-WebSocket-Accept: ICX+Yqv66kxgM0FcWaLWlFLwTAI=\r\n\r\n")
            self.wfile.flush()
            self.rfile.read()
            self.close_connection = True
            return
        if self.path.endswith("/hold"):
            backend.release.wait(60)
        # As with NTLM or Negotiate, credentials hold for the rest of the connection.
        self.user = self.headers["Authorization"] or getattr(self, "user", None)
        seen = {"site": backend.site, "path": self.path, "headers": self.headers.items(), "user": self.user}
        body = json.dumps(seen).encode().ljust(int(self.headers["X-Padding-Bytes"] or 0))
        self.send_response(int(self.headers["X-Status"] or backend.status))
        if given := self.headers["X-Give"]:
            self.send_header(*given.split(": "))
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Nearload-Refused", "a backend's own")
        self.end_headers()
        if self.headers["X-Body-After-Ms"]:
            self.wfile.write(body[:-100])
            self.wfile.flush()
            body = body[-100:]
            time.sleep(float(self.headers["X-Body-After-Ms"]) / 1000)
        backend.busy_ms.append((time.perf_counter() - began) * 1000)
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


class EchoBackend(ThreadingHTTPServer):
    """Responds with its `site` and what it was sent, as JSON. A request for `/hold` waits for `release`.

    The headers `X-Status`, `X-Give` and `X-Body-After-Ms` set the status, add a header and delay the last bytes.
    `X-Padding-Bytes` sets its least size. With `hang_up` set, it reads each request and closes the connection.
    """

    request_queue_size = 128

    def __init__(self, site, port, tls=None, host="127.0.0.1"):
        """`port` may be the path of a Unix socket."""
        unix = not isinstance(port, int)
        self.address_family = socket.AF_UNIX if unix else socket.AF_INET
        super().__init__(str(port) if unix else (host, port), _Echo)
        self.url = f"unix:{port}" if unix else f"http://{host}:{port}"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.site, self.status, self.hang_up = site, 200, False
        self.received, self.busy_ms, self.connections, self.hosts = Counter(), [], set(), set()
        self.release = threading.Event()
        self.lock = threading.Lock()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def server_bind(self):
        TCPServer.server_bind(self)
        self.server_port = self.server_address[1]

    def stop(self):
        self.release.set()
        self.shutdown()
        self.server_close()
        for connection in list(self.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class _OnLoop:
    """Runs an object's methods on the rig's event loop, so that a test never sees a poll half done."""

    def __init__(self, rig, target):
        self._rig, self._target = rig, target

    def __getattr__(self, name):
        def call(*arguments):
            result = getattr(self._target, name)(*arguments)
            return list(result) if isinstance(result, Iterator) else result

        return lambda *arguments: self._rig.call(call, *arguments)


class Site:
    """One site. `changes` are merged into a config with one backend, and with exact shares."""

    def __init__(self, rig, name, changes):
        self._rig, self.name = rig, name
        self.folder = rig.folder / str(len(rig.sites))
        self.folder.mkdir()
        self.path = self.folder / "site.toml"
        self.backend = EchoBackend(name, rig.ports.take())
        self.plane = None
        self.settings = {
            "name": name,
            "relief": False,
            "listen": rig.ports.address(),
            "relay_listen": rig.ports.address(),
            "backend": {"urls": [f"http://127.0.0.1:{self.backend.server_port}"], "health": {"interval_s": 0.2}},
            "dataplane": {"kind": "haproxy", "socket": "h; #.sock", "threads": 1},
        }
        self.configure(changes)
        self.haproxies = [HAProxy(self.path, index) for index in range(len(self.config.dataplane.all_instances))]
        self.haproxy = self.haproxies[0]
        self.url = f"http://{self.config.listen}"

    def configure(self, changes):
        self.settings = merged(self.settings, changes)
        self.path.write_text(to_toml(self.settings))
        self.config = load_config(self.path)
        if self.plane:
            self._rig.call(self.plane.prepare_reload(self.config))

    def start_plane(self):
        self.credentials = Credentials(self.config.tls, self.name) if self.config.tls else None
        self.bare_plane = HAProxyPlane(self.config, self.credentials)
        self.plane = _OnLoop(self._rig, self.bare_plane)
        self._rig.run(self.plane.start())
        # `start` does not wait for a slow first poll, before whose end no request is sampled.
        self._rig.run(asyncio.wait(list(self.bare_plane._polls.values())))
        return self

    def stop_plane(self):
        if self.plane:
            self._rig.run(self.plane.stop())
        self.plane = None

    def steer(self, fractions, relays=None, limit=64, wait=True, service=DEFAULT, model=QUICK, step_ms=0):
        """`fractions` maps sites to shares. A share of 0 makes a peer usable, but leaves it out of the plan."""
        relays = {site.name: site.config.relay_listen for site in fractions if site is not self} | (relays or {})
        rtts_ms = {self.name: 0} | {name: 1.0 + n * step_ms for n, name in enumerate(relays, 1)}
        targets = {name: Target(rtt_ms, 1.0, 0.0, model, 0, 0.0) for name, rtt_ms in rtts_ms.items()}
        row = {site.name: share for site, share in fractions.items() if share}
        self.plan = Plan(self.name, row, targets)
        self.plane.steer(Steering(self.plan, relays, limit), service)
        if wait:
            self.await_polls()

    def await_polls(self, count=4):
        """Waits for new readings. The first two may be of polls already begun, and the fourth follows a whole poll."""
        for _ in range(count):
            last = self.plane.read().read_at_ms
            wait_until(lambda last=last: self.plane.read().read_at_ms != last, interval=0.01)

    def shares(self, count, path="/", method="GET", headers=None):
        """Sends requests one by one. Counts them by the site that responded, or by the status if that is not 200."""
        responses = [fetch(self.url + path, method, headers=headers, timeout=TIMEOUT_S) for _ in range(count)]
        return Counter(response.json()["site"] if response.status == 200 else response.status for response in responses)


class Rig:
    """Makes sites and backends, and ends them all when it is closed."""

    def __init__(self, folder, ports):
        self.folder, self.ports, self.sites = folder, ports, []
        self.certs, self._backends = folder / "certs", []
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def site(self, name, changes=None, tls=False, start=True, plane=False, release=None):
        """Makes a site. `release` prints its configuration, and `plane` starts its data plane."""
        changes = changes or {}
        if release:
            changes = changes | {"relief": None}  # 0.1 does not know the key
        if tls:
            if not self.certs.exists():
                certs.make_ca(self.certs)
            changes = merged({"tls": certs.issue(self.certs, name).model_dump()}, changes)
        self.sites.append(site := Site(self, name, changes))
        for haproxy in site.haproxies if start else ():
            haproxy.release = release
            haproxy.start()
        return site.start_plane() if plane else site

    def backend(self, name, port=None, **options):
        self._backends.append(EchoBackend(name, port or self.ports.take(), **options))
        return self._backends[-1]

    def submit(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)

    def run(self, coroutine):
        return self.submit(coroutine).result(TIMEOUT_S)

    def call(self, function, *arguments):
        async def in_loop():
            return function(*arguments)

        return self.run(in_loop())

    def close(self):
        for site in self.sites:
            for haproxy in site.haproxies:
                haproxy.kill()
            site.stop_plane()
            site.backend.stop()
        for backend in self._backends:
            backend.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


@contextmanager
def short_folder():
    """A temporary folder, or a skip without HAProxy. pytest's own are too long for the path of a Unix socket."""
    if not PROGRAM:
        pytest.skip("needs haproxy")
    with tempfile.TemporaryDirectory(prefix="nl-") as name:
        yield Path(name)


@contextmanager
def new_rig(folder):
    with Ports() as ports, closing(Rig(folder, ports)) as rig:
        yield rig
