"""The built-in forwarder as the daemon sees it: a `DataPlane`, whose methods `node/dataplane/contract.py` documents.

This file ties the layers together. It opens two listeners, one for users and one for the requests that peers (other
sites) relay here. It also runs the periodic sweep that applies every timeout, and handles reloads and graceful stops.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter

from prometheus_client import Metric

from coordinator.estimation.counters import Counters
from node.config import Config
from node.config.services import DEFAULT
from node.dataplane import traffic_metrics
from node.dataplane.builtin.http.certificates import listen_context
from node.dataplane.builtin.http.connection import Clock, Runtime
from node.dataplane.builtin.http.listener import USERS_SHARE, Listener
from node.dataplane.builtin.proxy.access_log import AccessLog
from node.dataplane.builtin.proxy.dispatcher import Dispatcher, ServiceTable, prepare
from node.dataplane.builtin.proxy.service import ProxyContext
from node.dataplane.contract import Steering
from node.errors import UserError, cannot_listen
from node.process.event_loop import off_loop
from node.process.open_files import allow_open_files, open_files_limit
from node.tls.credentials import Credentials

log = logging.getLogger("nearload")

SWEEP_S = 0.2  # between sweeps, and so the precision of every timeout
PAUSED_S = 1.0  # a longer gap between two sweeps means that this process was not running
DRAIN_POLL_S = 0.02  # during a stop, between looks at whether the last connection has closed
SPARE_FILES = 1024  # file descriptors kept for gossip, logs and health checks; at most a quarter of the limit


class Forwarder:
    """The built-in data plane. The constructor checks the settings, but opens no port until `start`."""

    def __init__(self, config: Config, credentials: Credentials | None, clock: Clock = perf_counter) -> None:
        self._clock = clock
        self._runtime = runtime = Runtime(clock, config.limits, config.timeouts)
        self._site = ProxyContext(config, credentials, runtime)
        self._services = ServiceTable(self._site, prepare(config))
        self._listen_tls = listen_context(config.listen_tls, config.listen_http2)
        users = Dispatcher(self._services, for_peers=False)
        relays = Dispatcher(self._services, for_peers=True)
        self._users = Listener(runtime, users, for_peers=False, http2=config.listen_http2)
        self._relays = Listener(runtime, relays, for_peers=True, http2=False)
        if config.access_log and not config.access_log.parent.is_dir():
            raise UserError(f"access_log: there is no folder {config.access_log.parent}")

    async def start(self) -> None:
        site, config = self._site, self._services.default.config
        self._configure_listening(config)
        relay_tls = site.credentials.server_context if site.credentials else None
        site.access_log = await off_loop(partial(AccessLog, config.access_log)) if config.access_log else None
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
        proxy = self._services.by_name[service]
        yield from proxy.stats.metrics()
        yield from traffic_metrics.gauges(
            users=len(self._users.connections),
            relays=len(self._relays.connections),
            tunnels=proxy.stats.tunnels,
            backends_up={backend.url: backend in proxy.backends.up for backend in proxy.backends.all},
        )
        peers = proxy.peers.by_name.values()
        yield traffic_metrics.relayed_bytes({peer.name: (peer.bytes_sent, peer.bytes_received) for peer in peers})
        if proxy.affinity:
            yield from traffic_metrics.affinity(keys=len(proxy.affinity.table), evicted=proxy.affinity.table.evicted)

    def prepare_reload(self, config: Config) -> Callable[[], None]:
        """Load the files that `config` names, and return a function that applies it. Raises UserError.

        This part can block or fail, so it runs in a thread and changes nothing.
        """
        if (config.listen_tls is None) != (self._listen_tls is None):
            raise UserError("adding or removing listen_tls takes a restart")
        prepared = prepare(config)
        listen_tls = listen_context(config.listen_tls, config.listen_http2)
        # The log is reopened even if its path is unchanged, so that a reload completes a log rotation.
        access_log = AccessLog(config.access_log) if config.access_log else None

        def apply() -> None:
            site = self._site
            self._users.tls = self._listen_tls = listen_tls
            if site.access_log:
                site.access_log.close()
            site.access_log = access_log
            site.configure(config)
            self._services.configure(prepared)
            self._configure_listening(config)
            self._cut_off(config.trust.banned)

        return apply

    def _configure_listening(self, config: Config) -> None:
        self._users.http2 = config.listen_http2
        self._users.expect_proxy_header(self._site.trusts if config.proxy_protocol else None)
        self._runtime.max_sockets = _files_for_traffic(config)

    def _cut_off(self, banned: frozenset[str]) -> None:
        """Close the connections of banned sites, and fail the open requests that came from them or went to them."""
        for connection in list(self._relays.connections):
            if self._site.certified_name(connection.client) in banned:
                connection.abort()
        for service in self._services:
            for attempt in list(service.attempts):
                attempt.cut_off(banned | service.config.trust.banned, self._clock())

    async def stop(self) -> None:
        """Stop accepting, give open requests `timeouts.drain_s` to finish, and then close everything."""
        site, services = self._site, self._services
        listeners = (self._users, self._relays)
        self._runtime.stopping = True
        for listener in listeners:
            listener.close()
        await asyncio.sleep(0)  # a connection that was accepted in this turn of the loop is listed in the next
        deadline = self._clock() + services.default.timeouts.drain_s
        while not all(listener.is_empty for listener in listeners) and (now := self._clock()) < deadline:
            for listener in listeners:
                await listener.sweep(now)
            await asyncio.sleep(DRAIN_POLL_S)
        if open_requests := sum(service.stats.open_requests for service in services):
            log.warning("%d requests were still open after timeouts.drain_s, and are cut", open_requests)
        for listener in listeners:
            await listener.abort()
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
            now = self._clock()
            was_paused = now - swept_at > PAUSED_S
            swept_at = now
            if was_paused:
                continue  # first read what arrived during the pause, or clients and backends would wrongly time out
            try:
                await self.sweep(now)
            except Exception:
                log.exception("the forwarder's sweep failed")  # it must go on, or no timeout would ever fire again


def _files_for_traffic(config: Config) -> int:
    """Raise the limit on open files as far as is useful, and return how many of them traffic may use.

    Users and peers may each open `limits.connections`. Each of those connections may need another to the next hop, and
    so may as many HTTP/2 streams, which makes five files for each unit of that limit.
    """
    connections = config.limits.connections
    wanted = 5 * connections + SPARE_FILES
    allow_open_files(wanted)
    limit = open_files_limit()
    files = limit - min(SPARE_FILES, limit // 4)
    if limit < 2 * connections:
        log.warning(
            "the limit of %d open files is too low for limits.connections = %d: about %d clients are served at once, "
            "and the rest wait. Raise the hard limit (ulimit -Hn, or LimitNOFILE) to %d",
            *(limit, connections, USERS_SHARE * files // 2, wanted),
        )
    return files
