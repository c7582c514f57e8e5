"""The forwarder as the daemon sees it: listeners, the sweep, reloading and draining."""

import asyncio
import logging
import ssl
from collections.abc import Iterator
from time import perf_counter

from prometheus_client import Metric

from coordinator.estimation.counters import Counters
from node.config import Config
from node.config.services import DEFAULT
from node.dataplane import traffic_metrics
from node.dataplane.builtin.http.connection import Clock, Runtime
from node.dataplane.builtin.http.listener import Listener
from node.dataplane.builtin.proxy.access_log import AccessLog
from node.dataplane.builtin.proxy.entrance import Entrance
from node.dataplane.builtin.proxy.services import Services, prepare
from node.dataplane.builtin.proxy.site import Site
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
        self._services = Services(self._site, prepare(config))
        self._listen_tls = _listen_context(config)
        self._users = Listener(runtime, Entrance(self._services, False), for_peers=False, http2=config.listen_http2)
        self._relays = Listener(runtime, Entrance(self._services, True), for_peers=True, http2=False)
        if config.access_log and not config.access_log.parent.is_dir():
            raise UserError(f"access_log: there is no folder {config.access_log.parent}")

    async def start(self) -> None:
        site, config = self._site, self._services.default.config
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

    def steer(self, steering: Steering, service: str = DEFAULT) -> None:
        self._services.by_name[service].steer(steering, self._clock())

    def read(self, service: str = DEFAULT) -> Counters:
        return self._services.by_name[service].read(self._clock())

    def in_use(self) -> list[str]:
        return [name for name, service in self._services.by_name.items() if service.was_used()]

    def warnings(self, service: str = DEFAULT) -> list[str]:
        return self._services.by_name[service].warnings(self._clock())

    def collect(self, service: str = DEFAULT) -> Iterator[Metric]:
        each = self._services.by_name[service]
        yield from each.tally.metrics()
        yield from traffic_metrics.gauges(
            users=len(self._users.connections),
            relays=len(self._relays.connections),
            tunnels=each.tally.tunnels,
            backends_up={backend.url: backend in each.backends.up for backend in each.backends.all},
        )
        if each.affinity:
            yield from traffic_metrics.affinity(keys=len(each.affinity.places), evicted=each.affinity.places.evicted)

    def reload(self, config: Config) -> None:
        site = self._site
        if (config.listen_tls is None) != (self._listen_tls is None):
            raise UserError("adding or removing listen_tls takes a restart")
        prepared, listen_tls = prepare(config), _listen_context(config)
        # Opened anew even under the same name, which is how a rotated log is let go.
        access_log = AccessLog(config.access_log) if config.access_log else None

        if self._listen_tls is not None:
            # A listener cannot change its context, but each handshake can.
            self._listen_tls.sni_callback = lambda connection, *_: setattr(connection, "context", listen_tls)
        if site.access_log:
            site.access_log.close()
        site.access_log = access_log
        site.configure(config)
        self._services.configure(prepared)
        self._users.http2 = config.listen_http2
        _allow_open_files(config)
        self._cut_off(config.trust.banned)

    def _cut_off(self, banned: frozenset[str]) -> None:
        for connection in list(self._relays.connections):
            if self._site.certified_name(connection.client) in banned:
                connection.abort()
        for service in self._services:
            for attempt in list(service.attempts):
                attempt.cut_off(banned | service.config.trust.banned, self._clock())

    async def stop(self) -> None:
        site, services, listeners = self._site, self._services, (self._users, self._relays)
        self._runtime.stopping = True
        for listener in listeners:
            listener.close()
        deadline = self._clock() + services.default.timeouts.drain_s
        while any(listener.connections for listener in listeners) and (now := self._clock()) < deadline:
            for listener in listeners:
                await listener.sweep(now)
            await asyncio.sleep(DRAIN_POLL_S)
        if in_flight := sum(service.tally.in_flight for service in services):
            log.warning("%d requests were still open after timeouts.drain_s, and are cut", in_flight)
        for connection in [*self._users.connections, *self._relays.connections]:
            connection.abort()
        for attempt in [attempt for service in services for attempt in service.attempts]:
            attempt.close(self._clock())
        await site.tasks.cancel()
        for service in services:
            service.close_pools()
        if site.access_log:
            site.access_log.close()
            await asyncio.to_thread(site.access_log.wait_closed)
            site.access_log = None

    async def sweep(self, now: float) -> None:
        """Apply every timeout. No request has a timer of its own."""
        self._services.sweep(now)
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
