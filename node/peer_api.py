"""The peer protocol over HTTP. A packet is a POST, and whatever answers its sender comes back as the response."""

import asyncio
import logging
import math
import ssl
from collections import Counter
from collections.abc import Callable
from http import HTTPStatus

import aiohttp
from aiohttp import web
from aiohttp.connector import Connection as PooledConnection

from node.control.site import ControlPlane, Packet
from node.peer import codec
from node.peer.codec import Refused
from node.process.clock import now_ms
from node.process.logs import RecentWarnings
from node.process.sockets import IDLE_TIMEOUT_S
from node.tls.credentials import Connection, Credentials, peer_name, server_name
from node.tls.handshake import explain, tls_error_behind

log = logging.getLogger("nearload")

TIMEOUT_S = 5
MAX_OPEN_PER_PEER = 16  # further packets are dropped, which the protocol takes as it does any loss
MAX_OPEN = 2048
PROBE_PATH = "/v1/probe"
MAX_PROBE_BYTES = 64 * 1024
PROBE_BYTES_PER_S = 8_000_000
STILL_JOINING = "still trying to join"
_HANG_UPS = (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, aiohttp.ClientConnectionResetError)


class _Response(aiohttp.ClientResponse):
    """Keeps hold of the TLS session, which a plain response lets go of as soon as its body is in."""

    tls: Connection | None = None
    transport: asyncio.Transport | None = None

    async def start(self, connection: PooledConnection) -> aiohttp.ClientResponse:
        self.transport = connection.transport
        self.tls = self.transport.get_extra_info("ssl_object") if self.transport else None
        return await super().start(connection)


class PeerApi:
    def __init__(
        self,
        site: ControlPlane,
        credentials: Credentials | None,
        recent_warnings: RecentWarnings,
        on_change: Callable[[], None],
    ) -> None:
        self._site, self._credentials, self._recent_warnings, self._on_change = (
            site,
            credentials,
            recent_warnings,
            on_change,
        )
        self._open: Counter[str] = Counter()
        self._hung_up: set[str] = set()
        """The addresses that took the last packet, and closed the connection without a word."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._probe_second, self._probe_bytes = 0, 0
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=IDLE_TIMEOUT_S * 0.9, ttl_dns_cache=1),
            timeout=aiohttp.ClientTimeout(total=TIMEOUT_S, ceil_threshold=math.inf),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={"Content-Type": codec.CONTENT_TYPE},
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
            auto_decompress=False,
            response_class=_Response,
        )
        self.app = web.Application(client_max_size=codec.MAX_BODY_BYTES)
        self.app.add_routes([web.post(codec.PATH, self._on_messages), web.post(PROBE_PATH, self._on_probe)])

    def send(self, packets: list[Packet]) -> None:
        for packet in packets:
            if self._open[packet.address] < MAX_OPEN_PER_PEER and len(self._tasks) < MAX_OPEN:
                self._open[packet.address] += 1
                task = asyncio.create_task(self._deliver(packet))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)

    async def close(self, grace_s: float) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=grace_s)
        for task in self._tasks:
            task.cancel()
        await self._session.close()

    async def _deliver(self, packet: Packet) -> None:
        whom = f"{packet.name!r} at {packet.address}" if packet.name else f"the seed {packet.address}"
        hung_up_before = packet.address in self._hung_up
        try:
            for _ in range(MAX_OPEN_PER_PEER):
                if await self._post(packet):
                    break
            self._hung_up.discard(packet.address)
        except Refused as refusal:
            self._recent_warnings.add(f"cannot talk to {whom}: {refusal}")
        except (aiohttp.ClientError, OSError, TimeoutError, ValueError) as error:
            log.debug("no answer from %s: %r", whom, error)
            if cause := self._diagnose(error, packet.address, hung_up_before):
                self._recent_warnings.add(f"cannot talk to {whom}: {cause}")
            elif packet.name is None and not self._site.gossip.members.living:
                self._recent_warnings.add(f"no response from {whom} ({type(error).__name__}); {STILL_JOINING}")
        finally:
            self._open[packet.address] -= 1
            if not self._open[packet.address]:
                del self._open[packet.address]

    def _diagnose(self, error: Exception, address: str, hung_up_before: bool) -> str | None:
        """What an operator must mend, if that is more than a peer which is down."""
        if failure := tls_error_behind(error):
            ours = "its certificate is refused: " if isinstance(failure, ssl.SSLCertVerificationError) else ""
            return f"TLS failed: {ours}{explain(failure)}"
        if isinstance(error, aiohttp.ClientConnectorError) or not isinstance(error, _HANG_UPS):
            self._hung_up.discard(address)
            return None
        if len(self._hung_up) < MAX_OPEN:
            self._hung_up.add(address)
        if not hung_up_before:  # a peer that stops does so too, but once
            return None
        if self._credentials is None:  # then a port forwarder does so too, for a member that is down
            alone = not self._site.gossip.members.table
            return "it hangs up without an answer, as a site with a [tls] table does to one without" if alone else None
        issuer = self._credentials.current.certificate.issuer.rfc4514_string()
        return f"it hangs up after the handshake, as if it refused this site's certificate: is {issuer!r} in its `ca`?"

    async def _post(self, packet: Packet) -> bool:
        """False if the connection had outlived the peer's certificate, so that a new one should be tried."""
        tls, name = self._credentials, packet.name
        async with self._session.post(
            f"{'https' if tls else 'http'}://{packet.address}{codec.PATH}",
            data=packet.body,
            allow_redirects=False,
            ssl=(tls.client_context if name else tls.seed_context) if tls else True,
            server_hostname=server_name(name) if tls and name else None,
        ) as response:
            assert isinstance(response, _Response)
            if tls and response.transport and not tls.still_valid(response.tls):
                response.transport.abort()
                return False
            certified = self._certified(response.tls)
            if response.status == HTTPStatus.NO_CONTENT:
                return True
            if response.content_length is None or response.content_length > codec.MAX_BODY_BYTES:
                raise Refused("its answer has no length, or is over the limit")
            body = await response.read()
        if response.status != HTTPStatus.OK:
            raise Refused(f"it answers {response.status}: {body[:300].decode(errors='replace')}")
        self._receive(body, certified or name, packet.address)
        return True

    def _receive(self, body: bytes, certified: str | None, dialled: str | None = None) -> bytes | None:
        reply, packets = self._site.receive(body, now_ms(), certified, dialled)
        self.send(packets)
        if self._site.gossip.members.living:
            self._recent_warnings.withdraw(STILL_JOINING)
        for name, sender in self._site.gossip.verifier.take_forgeries().items():
            self._recent_warnings.add(f"refused a record in the name of {name!r} that it did not sign, from {sender!r}")
        self._on_change()
        return reply

    def _certified(self, connection: Connection | None) -> str | None:
        """The name in the peer's certificate. A connection may outlive that certificate, so each message asks."""
        if self._credentials is None:
            return None
        name = peer_name(connection)
        if name is None or not self._credentials.still_valid(connection):
            raise Refused("its certificate has expired, or its CA is no longer trusted")
        if name in self._site.config.trust.banned:
            raise Refused(f"{name!r} is banned")
        return name

    async def _on_messages(self, request: web.Request) -> web.Response:
        try:
            certified = self._certified(request.get_extra_info("ssl_object"))
            reply = self._receive(await _read(request, codec.MAX_BODY_BYTES), certified)
        except Refused as refusal:
            return self._refuse(request, refusal)
        if reply is None:
            return web.Response(status=HTTPStatus.NO_CONTENT)
        return web.Response(body=reply, content_type=codec.CONTENT_TYPE)

    async def _on_probe(self, request: web.Request) -> web.Response:
        """The sink for `nearload probe`."""
        try:
            self._certified(request.get_extra_info("ssl_object"))
        except Refused as refusal:
            return self._refuse(request, refusal)
        size, second = len(await _read(request, MAX_PROBE_BYTES)), int(now_ms() // 1000)
        self._probe_bytes = size + (self._probe_bytes if second == self._probe_second else 0)
        self._probe_second = second
        too_much = size and self._probe_bytes > PROBE_BYTES_PER_S
        return web.Response(status=HTTPStatus.TOO_MANY_REQUESTS if too_much else HTTPStatus.NO_CONTENT)

    def _refuse(self, request: web.Request, refusal: Refused) -> web.Response:
        self._recent_warnings.add(f"refused a message from {request.remote}: {refusal}")
        response = web.Response(status=HTTPStatus.BAD_REQUEST, text=str(refusal))
        response.force_close()
        return response


async def _read(request: web.Request, max_bytes: int) -> bytes:
    if request.body_exists and request.content_length is None:
        raise web.HTTPLengthRequired
    if (size := request.content_length or 0) > max_bytes:
        raise web.HTTPRequestEntityTooLarge(max_size=max_bytes, actual_size=size)
    try:
        async with asyncio.timeout(TIMEOUT_S):
            return await request.read()
    except (TimeoutError, ConnectionError):
        raise web.HTTPRequestTimeout from None
