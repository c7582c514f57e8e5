"""The forwarder as the daemon sees it: listeners, the sweep, reloading and draining."""

import asyncio
import logging
import ssl
from collections.abc import Iterator
from time import perf_counter

from prometheus_client import Metric

from coordinator.estimation.counters import Counters
from node.config import Config
from node.dataplane import traffic_metrics
from node.dataplane.builtin.http.connection import Clock, Runtime
from node.dataplane.builtin.http.listener import Listener
from node.dataplane.builtin.proxy.access_log import AccessLog
from node.dataplane.builtin.proxy.entrance import Entrance
from node.dataplane.builtin.proxy.service import Service
from node.dataplane.builtin.proxy.site import Site
from node.dataplane.builtin.upstream.tls import backend_contexts
from node.dataplane.contract import Steering
from node.errors import UserError, cannot_listen
from node.open_files import allow_open_files
from node.tls.credentials import Credentials

log = logging.getLogger("nearload")

SWEEP_S = 0.2
HELD_UP_S = 1.0  # between two sweeps
DRAIN_POLL_S = 0.02
SPARE_FILES = 4096


class Forwarder:
    """Making one checks the settings and opens nothing."""

    def __init__(self, config: Config, credentials: Credentials | None, clock: Clock = perf_counter) -> None:
        self._clock = clock
        self._runtime = runtime = Runtime(clock, config.limits, config.timeouts)
        self._site = Site(config, credentials, runtime)
        self._service = Service(self._site, config, backend_contexts(config.backend))
        self._listen_tls = _listen_context(config)
        self._users = Listener(runtime, Entrance(self._service, False), for_peers=False, http2=config.listen_http2)
        self._relays = Listener(runtime, Entrance(self._service, True), for_peers=True, http2=False)
        if config.access_log and not config.access_log.parent.is_dir():
            raise UserError(f"access_log: there is no folder {config.access_log.parent}")

    async def start(self) -> None:
        site, config = self._site, self._service.config
        _allow_open_files(config)
        relay_tls = site.credentials.server_context if site.credentials else None
        site.access_log = AccessLog(config.access_log) if config.access_log else None
        for key, listener, address, tls in (
            ("listen", self._users, config.listen, self._listen_tls),
            ("relay_listen", self._relays, config.relay_listen, relay_tls),
        ):
            try:
                await listener.open(address, tls)
            except OSError as error:
                await self.stop()
                raise cannot_listen(key, address, error) from None
        site.tasks.spawn(self._sweep_forever())

    def steer(self, steering: Steering) -> None:
        self._service.steer(steering, self._clock())

    def read(self) -> Counters:
        return self._service.read(self._clock())

    def warnings(self) -> list[str]:
        return self._service.warnings(self._clock())

    def collect(self) -> Iterator[Metric]:
        backends = self._service.backends
        yield from self._service.tally.metrics()
        yield from traffic_metrics.gauges(
            users=len(self._users.connections),
            relays=len(self._relays.connections),
            tunnels=self._service.tally.tunnels,
            backends_up={each.url: each in backends.up for each in backends.all},
        )

    def reload(self, config: Config) -> None:
        site = self._site
        if (config.listen_tls is None) != (self._listen_tls is None):
            raise UserError("adding or removing listen_tls takes a restart")
        backend_tls, listen_tls = backend_contexts(config.backend), _listen_context(config)
        # Opened anew even under the same name, which is how a rotated log is let go.
        access_log = AccessLog(config.access_log) if config.access_log else None

        if self._listen_tls is not None:
            # A listener cannot change its context, but each handshake can.
            self._listen_tls.sni_callback = lambda connection, *_: setattr(connection, "context", listen_tls)
        if site.access_log:
            site.access_log.close()
        site.access_log = access_log
        site.configure(config)
        self._service.configure(config, backend_tls)
        self._users.http2 = config.listen_http2
        _allow_open_files(config)
        self._cut_off(config.trust.banned)

    def _cut_off(self, banned: frozenset[str]) -> None:
        for connection in list(self._relays.connections):
            if self._site.certified_name(connection.client) in banned:
                connection.abort()
        for attempt in list(self._service.attempts):
            attempt.cut_off(banned, self._clock())

    async def stop(self) -> None:
        site, service, listeners = self._site, self._service, (self._users, self._relays)
        self._runtime.stopping = True
        for listener in listeners:
            listener.close()
        deadline = self._clock() + service.timeouts.drain_s
        while any(listener.connections for listener in listeners) and (now := self._clock()) < deadline:
            for listener in listeners:
                await listener.sweep(now)
            await asyncio.sleep(DRAIN_POLL_S)
        if service.tally.in_flight:
            log.warning("%d requests were still open after timeouts.drain_s, and are cut", service.tally.in_flight)
        for connection in [*self._users.connections, *self._relays.connections]:
            connection.abort()
        for attempt in list(service.attempts):
            attempt.close(self._clock())
        await site.tasks.cancel()
        service.close_pools()
        if site.access_log:
            site.access_log.close()
            await asyncio.to_thread(site.access_log.wait_closed)
            site.access_log = None

    async def sweep(self, now: float) -> None:
        """Apply every timeout. No request has a timer of its own."""
        self._service.sweep(now)
        if self._site.access_log:
            self._site.access_log.flush()
        await self._users.sweep(now)
        await self._relays.sweep(now)

    async def _sweep_forever(self) -> None:
        swept_at = self._clock()
        while True:
            await asyncio.sleep(SWEEP_S)
            now, previous = self._clock(), swept_at
            swept_at = now
            if now - previous > HELD_UP_S:
                continue  # this process was held up, and must read what came meanwhile before it blames anyone
            try:
                await self.sweep(now)
            except Exception:
                log.exception("the forwarder's sweep failed")  # it must go on, or no timeout would ever fire again


def _listen_context(config: Config) -> ssl.SSLContext | None:
    files = config.listen_tls
    if files is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.set_alpn_protocols(["h2", "http/1.1"] if config.listen_http2 else ["http/1.1"])
    try:
        context.load_cert_chain(files.cert, files.key, password="")  # never prompt
    except OSError as error:
        raise UserError(
            f"listen_tls: cannot load {files.cert} with the key {files.key}, "
            f"which must be PEM files without a passphrase: {error.strerror}"
        ) from None
    return context


def _allow_open_files(config: Config) -> None:
    """Each connection of a user or a peer may need another to the next hop, and so may each HTTP/2 stream."""
    allow_open_files(5 * config.limits.connections + SPARE_FILES)
