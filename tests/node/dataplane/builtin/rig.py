"""The test rig for the built-in forwarder: real forwarders, clients and backends, all in the test's own event loop.

There is no control plane: a test gives each `Site` its plan. Clients and backends write raw bytes, so that they can be
malformed on purpose, and parse with h11, so that the forwarder's own parser does not check itself.
`conftest.py` has the fixtures, and `rig_http2.py` the HTTP/2 side.
"""

import asyncio
import contextlib
import socket
import struct
import time
from dataclasses import dataclass, field

import h11

from coordinator.model.server import Model
from coordinator.routing.plan import Plan, Target
from nearload import certs
from nearload.lab.rig.ports import Ports
from node.config import Config
from node.config.files import merged
from node.dataplane.builtin import Forwarder
from node.dataplane.contract import Steering
from node.tls.credentials import Credentials

DEADLINE_S = 20  # of real time, for any wait; it is reached only when a test fails
TICK_S = 1e-6  # a stopped clock moves this much at each reading, so that events keep their order
MAX_HEAD_BYTES = 1 << 20


async def until(condition):
    """Wait until `condition()` is true, and return its value."""
    deadline = time.monotonic() + DEADLINE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.01)
    return result


def ask(target="/", method="GET", headers="", body=b"", version="1.1"):
    """The bytes of a request."""
    length = f"Content-Length: {len(body)}\r\n" if body or method in ("POST", "PUT") else ""
    return f"{method} {target} HTTP/{version}\r\nHost: shop.test\r\n{headers}{length}\r\n".encode("latin-1") + body


def reply(body=b"ok", status=200, headers=""):
    """The bytes of a response."""
    return f"HTTP/1.1 {status} Whatever\r\nContent-Length: {len(body)}\r\n{headers}\r\n".encode("latin-1") + body


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


CHUNKED_HEAD = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


@dataclass
class Message:
    """A parsed request or response. `message[name]` is a header's value, or None."""

    head: object
    body: bytes = b""
    trailers: list = field(default_factory=list)
    interim: list = field(default_factory=list)

    @property
    def status(self):
        return self.head.status_code

    def all(self, name):
        return [value.decode("latin-1") for key, value in self.head.headers if key == name.lower().encode()]

    def __getitem__(self, name):
        return ", ".join(self.all(name)) or None


class Wire:
    """The client's or the backend's end of an HTTP/1 connection."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self.parser = None
        self.messages = 0

    def send(self, data):
        if not self.writer.is_closing():
            self.writer.write(data)

    async def send_slowly(self, *pieces):
        """Yield to the event loop after each piece, so that the forwarder reads each one separately."""
        for piece in pieces:
            self.send(piece)
            for _ in range(6):
                await asyncio.sleep(0)

    async def read(self, size=1 << 18):
        return await asyncio.wait_for(self.reader.read(size), DEADLINE_S)

    async def read_until(self, mark):
        return await asyncio.wait_for(self.reader.readuntil(mark), DEADLINE_S)

    async def rest(self):
        """What arrives from now until a clean close."""
        return (self.parser.trailing_data[0] if self.parser else b"") + await self.read(-1)

    async def closed(self):
        with contextlib.suppress(ConnectionError):
            while await self.read():
                pass

    def reset(self):
        self.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.writer.transport.abort()

    def _begin(self, role):
        unread = self.parser.trailing_data[0] if self.parser else b""
        self.parser = h11.Connection(role, MAX_HEAD_BYTES)
        if unread:
            self.parser.receive_data(unread)

    async def event(self):
        while (event := self.parser.next_event()) is h11.NEED_DATA:
            self.parser.receive_data(await self.read())
        return event

    async def request_head(self):
        self._begin(h11.SERVER)
        event = await self.event()
        self.messages += 1
        return Message(event) if isinstance(event, h11.Request) else None

    async def response_head(self, method="GET"):
        self._begin(h11.CLIENT)
        self.parser.send(h11.Request(method=method, target="/", headers=[("Host", "x")]))
        interim = []
        while isinstance(event := await self.event(), h11.InformationalResponse):
            interim.append(Message(event))
        return Message(event, interim=interim)

    async def finish(self, message):
        """Read the body and the trailers into `message`."""
        pieces = []
        while isinstance(event := await self.event(), h11.Data):
            pieces.append(event.data)
        message.body, message.trailers = b"".join(pieces), list(event.headers)
        return message

    async def response(self, method="GET"):
        return await self.finish(await self.response_head(method))

    async def exchange(self, data):
        """Send a request and read its whole response."""
        self.send(data)
        return await self.response("HEAD" if data.startswith(b"HEAD") else "GET")


# Handlers for a `Backend`.


async def echo(request, wire):
    await wire.finish(request)
    wire.send(reply(request.body or b"ok"))


def responding(data, close=False):
    """A handler that sends `data` in response to every request."""

    async def handler(request, wire):
        await wire.finish(request)
        wire.send(data)
        if close:
            wire.writer.close()

    return handler


async def silent(request, wire):
    await wire.closed()


async def hang_up(request, wire):
    await wire.finish(request)
    wire.writer.close()


class Held:
    """A handler that holds every request until `release` is called, and then echoes."""

    def __init__(self):
        self._released = asyncio.Event()
        self.release = self._released.set

    async def __call__(self, request, wire):
        await self._released.wait()
        await echo(request, wire)


class Backend:
    """An HTTP/1 server that calls `handler(request, wire)` when a request's head has arrived.

    Requests are listed in `seen`, except health checks, which are listed in `checks`.
    """

    def __init__(self, handler, host, port, tls):
        self.handler, self.host, self.port, self.tls = handler, host, port, tls
        self.url = f"{'https' if tls else 'http'}://{host}:{port}"
        self.seen, self.checks = [], []
        self.wires = {}
        self.accepted = 0

    async def start(self):
        self._server = await asyncio.start_server(self._serve, self.host, self.port, ssl=self.tls, backlog=2048)
        return self

    async def stop(self):
        self._server.close()
        for wire, task in list(self.wires.items()):
            wire.writer.transport.abort()
            task.cancel()
        await until(lambda: not self.wires)

    async def _serve(self, reader, writer):
        wire = Wire(reader, writer)
        self.wires[wire] = asyncio.current_task()
        self.accepted += 1
        try:
            while not writer.is_closing() and (request := await wire.request_head()):
                (self.checks if request["user-agent"] == "nearload" else self.seen).append(request)
                await self.handler(request, wire)
        except (OSError, h11.RemoteProtocolError, asyncio.CancelledError):
            pass
        finally:
            del self.wires[wire]
            writer.close()


class Site(Forwarder):
    """A forwarder, with the calls that a test makes in place of the daemon."""

    def __init__(self, rig, values):
        self.rig, self.values = rig, values
        self.config = Config.model_validate(values)
        self.name = self.config.name
        self.url = f"http://{self.config.listen}"
        self.credentials = Credentials(self.config.tls, self.name) if self.config.tls else None
        super().__init__(self.config, self.credentials, rig.now)

    def change(self, **changes):
        """Reload with the original config plus these changes. Earlier changes are not kept."""
        self.prepare_reload(Config.model_validate(merged(self.values, changes)))()

    def plan(self, fractions, *peers, limit=None, service_ms=10.0, workers=64, service="default"):
        """Steer by `fractions`, the share of requests for each site. `peers` are the usable ones, nearest first."""
        targets = {
            site.name: Target(float(rank), 10.0, 0.0, Model(service_ms, limit or workers), 0, 0.0)
            for rank, site in enumerate((self, *peers))
        }
        relays = {peer.name: peer.config.relay_listen for peer in peers}
        self.steer(
            Steering(Plan(self.name, fractions, targets), relays, limit or self.config.backend.concurrency), service
        )

    async def connect(self, **options):
        return await self.rig.connect(self.config.listen, **options)

    async def exchange(self, data):
        wire = await self.connect()
        try:
            return await wire.exchange(data)
        finally:
            wire.writer.close()

    @property
    def is_checking(self):
        """Whether a health check of a backend, or a probe of a peer, is under way."""
        backends = [backend for service in self._services for backend in service.backends.all]
        peers = [peer for service in self._services for peer in service.peers.by_name.values()]
        return any(backend.checking for backend in backends) or any(peer.probing for peer in peers)

    def metric(self, name, **labels):
        """The sum of the metric's samples that have these labels."""
        samples = [sample for family in self.collect() for sample in family.samples]
        return sum(each.value for each in samples if each.name == name and labels.items() <= each.labels.items())


class Rig:
    """Makes sites, backends and connections, and closes them all. Its sites share one clock."""

    def __init__(self, folder):
        self.folder = folder
        self.ports = Ports()
        self.sites, self.backends, self.wires = [], [], []
        self._skipped_s = 0.0
        self._stopped_at = None

    def now(self):
        if self._stopped_at is None:
            return time.perf_counter() + self._skipped_s
        self._skipped_s += TICK_S
        return self._stopped_at + self._skipped_s

    def stop_clock(self):
        self._stopped_at = time.perf_counter()

    def resume_clock(self):
        """Let real time count again, which `Site.stop` needs in order to reach its deadlines."""
        if self._stopped_at is not None:
            self._skipped_s -= time.perf_counter() - self._stopped_at
            self._stopped_at = None

    async def pass_time(self, seconds):
        """Move the clock ahead and sweep every site. The newest goes first, so an entry site precedes its peer."""
        self._skipped_s += seconds
        for site in reversed(self.sites):
            await site.sweep(self.now())

    async def run_checks(self, after_s):
        """Pass time, and wait for the outcome of the health checks and the probes that are then due."""
        await self.pass_time(after_s)
        await until(lambda: not any(site.is_checking for site in self.sites))

    async def pass_time_until(self, condition, step_s):
        """Pass time in steps until `condition()` is true. Sockets are served between the steps."""
        async with asyncio.timeout(DEADLINE_S):
            while not condition():
                await self.pass_time(step_s)
                await asyncio.sleep(0.01)

    async def backend(self, handler=echo, host="127.0.0.1", port=None, tls=None):
        self.backends.append(await Backend(handler, host, port or self.ports.take(), tls).start())
        return self.backends[-1]

    def dead_url(self):
        """The URL of a reserved port on which nothing listens."""
        return f"http://{self.ports.address()}"

    def certificate(self, name, **options):
        folder = self.folder / "certs"
        if not folder.exists():
            folder.mkdir()
            certs.make_ca(folder)
        return certs.issue(folder, name, **options)

    async def site(self, name, *backends, tls=False, **config):
        """Start a site in front of these backends or URLs, or of a dead one. `tls` is for relays between sites."""
        values = {
            "name": name,
            "relief": False,
            "listen": self.ports.address(),
            "relay_listen": self.ports.address(),
            "backend": {
                "urls": [getattr(each, "url", each) for each in backends] or [self.dead_url()],
                "health": {"timeout_s": DEADLINE_S},
            },
            "timeouts": {"drain_s": 0.01, "connect_s": DEADLINE_S},
        }
        if tls:
            values["tls"] = self.certificate(name).model_dump()
        site = Site(self, merged(values, config))
        await site.start()
        self.sites.append(site)
        return site

    async def front(self, handler, relayed, tls=False, **config):
        """Put one site in front of a handler, a backend or a URL; or, if `relayed`, two sites with a relay between.

        Return the entry site. Its `.backend` is the backend, and its `.server` is the site that runs the requests.
        """
        backend = handler if isinstance(handler, str | Backend) else await self.backend(handler or echo)
        entry = server = await self.site("paris" if relayed else "warsaw", backend, tls=tls, **config)
        if relayed:
            entry = await self.site("warsaw", tls=tls, **config)
            entry.plan({"paris": 1.0}, server)
        entry.backend, entry.server = backend, server
        return entry

    async def connect(self, address, **options):
        self.wires.append(Wire(*await asyncio.open_connection(*address, limit=MAX_HEAD_BYTES, **options)))
        return self.wires[-1]

    async def settled(self):
        """Wait until no site has an open request."""
        await until(lambda: not any(site.read().open_requests or site.read().in_service for site in self.sites))

    async def close(self):
        self.resume_clock()
        for wire in self.wires:
            wire.writer.transport.abort()
        await asyncio.gather(*(site.stop() for site in self.sites))
        for backend in self.backends:
            await backend.stop()
        self.ports.close()
