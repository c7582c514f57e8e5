"""The forwarder as the daemon sees it: listeners, the sweep, reloading and draining."""

import asyncio
import logging
import ssl
from collections.abc import Iterator
from time import perf_counter

from prometheus_client import Metric

from coordinator.estimation.counters import Counters
from node.config import Config
from node.config.fields import HostPort
from node.config.http import BackendUrl, ListenTls
from node.dataplane import traffic_metrics
from node.dataplane.builtin.client import Client
from node.dataplane.builtin.proxy.access_log import AccessLog
from node.dataplane.builtin.shared import Shared
from node.dataplane.contract import Steering
from node.errors import UserError, cannot_listen
from node.open_files import allow_open_files
from node.tls.credentials import Credentials

log = logging.getLogger("nearload")

SWEEP_S = 0.2
SWEEP_SLICE = 1000  # connections looked at between two turns of the event loop
DRAIN_POLL_S = 0.02
BACKLOG = 4096
SPARE_FILES = 4096


class Forwarder:
    """Making one checks the settings and opens nothing."""

    def __init__(self, config: Config, credentials: Credentials | None) -> None:
        self._site = Shared(config, credentials, _backend_context(config))
        self._listen_tls = _listen_context(config.listen_tls) if config.listen_tls else None
        self._users: set[Client] = set()
        self._relays: set[Client] = set()
        self._servers: list[asyncio.Server] = []
        if config.access_log and not config.access_log.parent.is_dir():
            raise UserError(f"access_log: there is no folder {config.access_log.parent}")

    async def start(self) -> None:
        site, config = self._site, self._site.config
        _allow_open_files(config)
        relay_tls = site.credentials.server_context if site.credentials else None
        try:
            site.access_log = AccessLog(config.access_log) if config.access_log else None
            await self._listen("listen", config.listen, self._listen_tls, self._users)
            await self._listen("relay_listen", config.relay_listen, relay_tls, self._relays)
        except UserError:
            await self.stop()
            raise
        site.tasks.spawn(self._sweep_forever())

    async def _listen(self, key: str, address: HostPort, tls: ssl.SSLContext | None, clients: set[Client]) -> None:
        try:
            server = await asyncio.get_running_loop().create_server(
                lambda: Client(self._site, clients, is_peer=clients is self._relays),
                address.host,
                address.port,
                ssl=tls,
                ssl_handshake_timeout=self._site.timeouts.header_s if tls else None,
                backlog=BACKLOG,
            )
        except OSError as error:
            raise cannot_listen(key, address, error) from None
        self._servers.append(server)

    def steer(self, steering: Steering) -> None:
        self._site.steer(steering, perf_counter())

    def read(self) -> Counters:
        site, tally = self._site, self._site.tally
        return Counters(
            arrivals=tally.arrivals,
            demand=tally.demand,
            pinned=tally.pinned,
            rejected=tally.rejected,
            service=site.service_log.read(perf_counter() * 1000),
            in_service=site.gate.in_service,
            queued=len(site.gate.waiting),
            in_flight=tally.in_flight,
            health=site.backends.health,
            backends_up=len(site.backends.up) / len(site.backends.all),
            answered=sum(tally.durations),
            latency_ms=tally.latency_s * 1000,
            sent=dict(tally.sent),
            blamed=site.jury.blamed,
            failing=site.peers.failing(perf_counter()),
        )

    def warnings(self) -> list[str]:
        backends, peers = self._site.backends, self._site.peers
        return [
            *(f"backend {each.url} is out: {each.cause}" for each in backends.all if each not in backends.up),
            *(f"relaying to {name!r} fails: {peers.by_name[name].cause}" for name in sorted(self.read().failing)),
        ]

    def collect(self) -> Iterator[Metric]:
        yield from self._site.tally.metrics()
        yield from traffic_metrics.gauges(
            users=len(self._users),
            relays=len(self._relays),
            tunnels=self._site.tally.tunnels,
            backends_up={each.url: each in self._site.backends.up for each in self._site.backends.all},
        )

    def reload(self, config: Config) -> None:
        site = self._site
        if (config.listen_tls is None) != (self._listen_tls is None):
            raise UserError("adding or removing listen_tls takes a restart")
        backend_tls = _backend_context(config)
        listen_tls = _listen_context(config.listen_tls) if config.listen_tls else None
        # Opened anew even under the same name, which is how a rotated log is let go.
        access_log = AccessLog(config.access_log) if config.access_log else None

        if self._listen_tls is not None:
            # A listener cannot change its context, but each handshake can.
            self._listen_tls.sni_callback = lambda connection, *_: setattr(connection, "context", listen_tls)
        if site.access_log:
            site.access_log.close()
        site.access_log = access_log
        site.configure(config, backend_tls)
        _allow_open_files(config)
        for client in self._users:
            client.judge_trust()
        self._cut_off(config.trust.banned)

    def _cut_off(self, banned: frozenset[str]) -> None:
        for client in list(self._relays):
            if client.certified in banned or (client.request is not None and client.request.origin in banned):
                client.abort()
        for attempt in list(self._site.attempts):
            if attempt.peer is not None and attempt.site_name in banned:
                attempt.disconnected(clean=False)

    async def stop(self) -> None:
        site = self._site
        site.stopping = True
        for server in self._servers:
            server.close()
        deadline = perf_counter() + site.timeouts.drain_s
        while (self._users or self._relays) and (now := perf_counter()) < deadline:
            await self._sweep_clients(now)
            await asyncio.sleep(DRAIN_POLL_S)
        if site.tally.in_flight:
            log.warning("%d requests were still open after timeouts.drain_s, and are cut", site.tally.in_flight)
        for client in [*self._users, *self._relays]:
            client.abort()
        for attempt in list(site.attempts):
            attempt.close(perf_counter())
        await site.tasks.cancel()
        for backend in site.backends.all:
            backend.pool.close()
        for peer in site.peers.by_name.values():
            peer.pool.close()
        if site.access_log:
            site.access_log.close()
            await asyncio.to_thread(site.access_log.wait_closed)
            site.access_log = None

    async def _sweep_forever(self) -> None:
        site, swept_at = self._site, perf_counter()
        while True:
            await asyncio.sleep(SWEEP_S)
            now, previous = perf_counter(), swept_at
            swept_at = now
            if now - previous > 5 * SWEEP_S:
                continue  # this process was held up, and must read what came meanwhile before it blames anyone
            try:
                site.gate.sweep(now)
                site.backends.sweep(now)
                site.peers.sweep(now)
                site.jury.sweep(now * 1000)
                for attempt in list(site.attempts):
                    attempt.sweep(now)
                if site.access_log:
                    site.access_log.flush()
                await self._sweep_clients(now)
            except Exception:
                log.exception("the forwarder's sweep failed")  # it must go on, or no timeout would ever fire again

    async def _sweep_clients(self, now: float) -> None:
        clients = [*self._users, *self._relays]
        for start in range(0, len(clients), SWEEP_SLICE):
            for client in clients[start : start + SWEEP_SLICE]:
                if client in self._users or client in self._relays:
                    client.sweep(now)
            await asyncio.sleep(0)


def _backend_context(config: Config) -> ssl.SSLContext | None:
    if not config.backend.ca and not any(BackendUrl.parse(url).tls for url in config.backend.urls):
        return None
    try:
        context = ssl.create_default_context(cafile=config.backend.ca)
    except OSError as error:
        raise UserError(f"backend.ca: cannot load certificates from {config.backend.ca}: {error.strerror}") from None
    context.set_alpn_protocols(["http/1.1"])
    return context


def _listen_context(files: ListenTls) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(files.cert, files.key, password="")  # never prompt
    except OSError as error:
        raise UserError(
            f"listen_tls: cannot load {files.cert} with the key {files.key}, "
            f"which must be PEM files without a passphrase: {error.strerror}"
        ) from None
    return context


def _allow_open_files(config: Config) -> None:
    """Each connection of a user or a peer may need another to the next hop."""
    allow_open_files(4 * config.limits.connections + SPARE_FILES)
