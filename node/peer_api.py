"""The HTTP transport of the peer protocol: the server on `peer_listen`, and the client that calls other sites.

The control plane makes and consumes packets of gossip and load-balancing messages (see `node/peer/codec.py`). Each
packet travels as one POST, and the receiver's reply, if it has one, is the response's body. Delivery is best effort,
because the protocol tolerates loss. Failures that an operator must fix become warnings in `/status`.

A *seed* is an address from the config's `join`. The name of the site there is not known until it responds.
"""

import asyncio
import logging
import math
import ssl
from collections import Counter
from collections.abc import Callable
from http import HTTPStatus

import aiohttp
from aiohttp import web
from aiohttp.connector import Connection

from node.control.site import ControlPlane, Packet
from node.peer import codec
from node.peer.codec import Refused
from node.process.clock import now_ms
from node.process.event_loop import Tasks
from node.process.logs import RecentWarnings
from node.process.sockets import IDLE_TIMEOUT_S
from node.tls.credentials import Credentials, TlsConnection, peer_name, server_name
from node.tls.handshake import describe_tls_error, tls_error_behind

log = logging.getLogger("nearload")

TIMEOUT_S = 5  # for a whole POST to a peer, and for reading the body of a peer's POST
MAX_OPEN_PER_PEER = 16  # POSTs in progress to one address; further packets are dropped
MAX_OPEN = 2048  # the same, to all addresses together
PROBE_PATH = "/v1/probe"
MAX_PROBE_BYTES = 64 * 1024  # in one request of `nearload probe`
PROBE_BYTES_PER_S = 8_000_000  # from all callers together; beyond it they get 429
STILL_JOINING = "still trying to join"
_HANG_UPS = (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, aiohttp.ClientConnectionResetError)


class _Response(aiohttp.ClientResponse):
    """A response that keeps its TLS session, which aiohttp would release as soon as the body has arrived."""

    tls: TlsConnection | None = None
    transport: asyncio.Transport | None = None

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        self.transport = connection.transport
        self.tls = self.transport.get_extra_info("ssl_object") if self.transport else None
        return await super().start(connection)


class PeerApi:
    """Carries one control plane's packets. `app` is to be served on `peer_listen`.

    `after_receive` is called each time the control plane has accepted a message body.
    """

    def __init__(
        self,
        site: ControlPlane,
        credentials: Credentials | None,
        recent_warnings: RecentWarnings,
        after_receive: Callable[[], None],
    ) -> None:
        self._site = site
        self._credentials = credentials
        self._recent_warnings = recent_warnings
        self._after_receive = after_receive
        self._deliveries = Tasks()
        self._open: Counter[str] = Counter()
        """The POSTs in progress, by address."""
        self._hung_up: set[str] = set()
        """The addresses that accepted the last connection, and closed it without a response."""
        self._probe_second = self._probe_bytes = 0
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
        """Deliver the packets in the background."""
        for packet in packets:
            if self._open[packet.address] < MAX_OPEN_PER_PEER and len(self._deliveries.running) < MAX_OPEN:
                self._open[packet.address] += 1
                self._deliveries.spawn(self._deliver(packet))

    async def close(self, grace_s: float) -> None:
        """Give the deliveries in progress `grace_s` to finish, and cancel the rest."""
        if self._deliveries.running:
            await asyncio.wait(self._deliveries.running, timeout=grace_s)
        await self._deliveries.cancel()
        await self._session.close()

    async def _deliver(self, packet: Packet) -> None:
        whom = f"{packet.name!r} at {packet.address}" if packet.name else f"the seed {packet.address}"
        hung_up_before = packet.address in self._hung_up
        try:
            for _ in range(MAX_OPEN_PER_PEER):  # every pooled connection may have an expired certificate
                if await self._post(packet):
                    break
            self._hung_up.discard(packet.address)
        except Refused as refusal:
            self._recent_warnings.add(f"cannot talk to {whom}: {refusal}")
        except (aiohttp.ClientError, OSError, TimeoutError, ValueError) as error:
            log.debug("no response from %s: %r", whom, error)
            if cause := self._diagnose(error, packet.address, hung_up_before):
                self._recent_warnings.add(f"cannot talk to {whom}: {cause}")
            elif packet.name is None and not self._site.gossip.members.living:
                self._recent_warnings.add(f"no response from {whom} ({type(error).__name__}); {STILL_JOINING}")
        finally:
            self._open[packet.address] -= 1
            if not self._open[packet.address]:
                del self._open[packet.address]

    def _diagnose(self, error: Exception, address: str, hung_up_before: bool) -> str | None:
        """Name the misconfiguration that `error` points to. None if the peer may simply be down."""
        if failure := tls_error_behind(error):
            ours = "its certificate is refused: " if isinstance(failure, ssl.SSLCertVerificationError) else ""
            return f"TLS failed: {ours}{describe_tls_error(failure)}"
        if isinstance(error, aiohttp.ClientConnectorError) or not isinstance(error, _HANG_UPS):
            self._hung_up.discard(address)
            return None
        if len(self._hung_up) < MAX_OPEN:
            self._hung_up.add(address)
        if not hung_up_before:  # a peer that is shutting down also hangs up, but only once
            return None
        if self._credentials is None:
            # A port forwarder in front of a dead member hangs up too, so only a site that never joined suspects TLS.
            alone = not self._site.gossip.members.table
            return "it hangs up without a response, as a site with a [tls] table does to one without" if alone else None
        issuer = self._credentials.current.certificate.issuer.rfc4514_string()
        return f"it hangs up after the handshake, as if it refused this site's certificate: is {issuer!r} in its `ca`?"

    async def _post(self, packet: Packet) -> bool:
        """POST the packet and take the reply. Returns False, to retry, if the connection outlived its certificate."""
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
                raise Refused("its response has no length, or is over the limit")
            body = await response.read()
        if response.status != HTTPStatus.OK:
            raise Refused(f"it responds with {response.status}: {body[:300].decode(errors='replace')}")
        self._receive(body, certified or name, packet.address)
        return True

    def _receive(self, body: bytes, certified: str | None, dialled: str | None = None) -> bytes | None:
        reply, packets = self._site.receive(body, now_ms(), certified, dialled)
        self.send(packets)
        if self._site.gossip.members.living:
            self._recent_warnings.withdraw(STILL_JOINING)
        for name, sender in self._site.gossip.verifier.take_forgeries().items():
            self._recent_warnings.add(f"refused a record in the name of {name!r} that it did not sign, from {sender!r}")
        self._after_receive()
        return reply

    def _certified(self, connection: TlsConnection | None) -> str | None:
        """The name in the peer's certificate, or None without TLS. Raises Refused.

        A connection may outlive its certificate or its CA, so every message is checked.
        """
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
        """Discard the traffic that `nearload probe` sends to load a link while it times round trips."""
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
    """Read a body of a declared length, within `max_bytes` and the timeout."""
    if request.body_exists and request.content_length is None:
        raise web.HTTPLengthRequired
    if (size := request.content_length or 0) > max_bytes:
        raise web.HTTPRequestEntityTooLarge(max_size=max_bytes, actual_size=size)
    try:
        async with asyncio.timeout(TIMEOUT_S):
            return await request.read()
    except (TimeoutError, ConnectionError):
        raise web.HTTPRequestTimeout from None
