"""The sites that one service relays to: their connections, and whether relaying to them works."""

import logging
from collections.abc import Callable
from typing import Protocol

from node.config import Config
from node.config.fields import HostPort
from node.config.services import DEFAULT
from node.dataplane.builtin.faults import Fault
from node.dataplane.builtin.http.connection import Runtime
from node.dataplane.builtin.http.heads import make_request
from node.dataplane.builtin.upstream.check import fetch
from node.dataplane.builtin.upstream.dialer import Dialer
from node.dataplane.builtin.upstream.pool import Http1Pool
from node.dataplane.contract import REPORT_FAILING_S, Steering
from node.peer import relay_headers
from node.peer.relay_headers import encode_name
from node.process.event_loop import Tasks
from node.tls.credentials import Credentials, server_name

log = logging.getLogger("nearload")

PROBE_EVERY_S = 1.0
PROBE_TIMEOUT_S = 1.0
PROBE_ROUND_TRIPS = 4  # TCP, TLS and the request itself, added to the timeout
FORGET_S = 60.0
# It has no relay fields, so any kind of data plane refuses it at once, and that refusal is the sign of life.
_PROBE = make_request(b"OPTIONS", b"*", b"nearload", b"")


class PendingRelay(Protocol):
    def peer_froze(self, now: float) -> None: ...


class RelayPeer:
    def __init__(self, name: str, pool: Http1Pool, config: Config, service: str) -> None:
        self.name = name
        self.encoded_name = encode_name(name)
        self.pool = pool
        self.headers = b"".join(
            b"%b: %b\r\n" % field
            for field in (
                (relay_headers.RELAY, relay_headers.version_for(service)),
                *([] if service == DEFAULT else [(relay_headers.SERVICE, service.encode())]),
                (relay_headers.CLUSTER, encode_name(config.cluster)),
                (relay_headers.FROM, encode_name(config.name)),
                (relay_headers.TO, self.encoded_name),
            )
        )
        self.pending: set[PendingRelay] = set()
        """What has been sent to it, and has no answer yet."""
        self.rtt_ms = 0.0
        self.planned = True
        self.planned_at = 0.0
        self.avoided = False
        self.cause = ""
        self.failed_at = 0.0
        self.probe_at = 0.0
        self.probing = False


class RelayPeers:
    def __init__(
        self, service: str, credentials: Credentials | None, runtime: Runtime, tasks: Tasks, changed: Callable[[], None]
    ) -> None:
        self.by_name: dict[str, RelayPeer] = {}
        self._service = service
        self._credentials = credentials
        self._tasks = tasks
        self._runtime = runtime
        self._changed = changed

    def follow(self, steering: Steering, config: Config, now: float) -> None:
        for peer in self.by_name.values():
            peer.planned = False
        for name, target in steering.plan.targets.items():
            if name == config.name:
                continue
            address = steering.relays[name]
            peer = self.by_name.get(name) or self._add(name, address, config)
            if peer.pool.dialer.address != address:
                peer.pool.close()
                peer.pool = self._pool(name, address)
                peer.avoided = False
            peer.planned, peer.planned_at, peer.rtt_ms = True, now, target.rtt_ms

    def _add(self, name: str, address: HostPort, config: Config) -> RelayPeer:
        self.by_name[name] = RelayPeer(name, self._pool(name, address), config, self._service)
        return self.by_name[name]

    def _pool(self, name: str, address: HostPort) -> Http1Pool:
        credentials = self._credentials
        tls = None if credentials is None else lambda: credentials.client_context
        dialer = Dialer(address, tls, server_name(name), self._tasks, self._runtime.clock)
        return Http1Pool(dialer, self._runtime, self._tasks, to_peer=True)

    def failing(self, now: float) -> frozenset[str]:
        peers = self.by_name.values()
        return frozenset(peer.name for peer in peers if peer.avoided and now - peer.failed_at < REPORT_FAILING_S)

    def avoid(self, peer: RelayPeer, cause: str, now: float) -> None:
        """Send it nothing until it has answered a probe."""
        peer.failed_at, peer.cause = now, cause
        if not peer.avoided:
            log.warning("relaying to %r at %s fails: %s", peer.name, peer.pool.dialer.address, cause)
            peer.avoided = True
            peer.probe_at = now + PROBE_EVERY_S
            self._changed()

    def sweep(self, now: float) -> None:
        for peer in list(self.by_name.values()):
            peer.pool.sweep(now)
            recovering = peer.avoided and (peer.planned or now - peer.failed_at < REPORT_FAILING_S)
            if recovering or (peer.pending and not peer.planned):
                if not peer.probing and now >= peer.probe_at:
                    peer.probing = True
                    peer.probe_at = now + PROBE_EVERY_S
                    self._tasks.spawn(self._probe(peer))
            elif not peer.planned and now - peer.planned_at > FORGET_S:
                self.by_name.pop(peer.name).pool.close()

    async def _probe(self, peer: RelayPeer) -> None:
        """A peer that drains answers, or has closed its port. Only one that is frozen or cut off stays silent."""
        result = await fetch(peer.pool, _PROBE, PROBE_TIMEOUT_S + PROBE_ROUND_TRIPS * peer.rtt_ms / 1000)
        peer.probing = False
        now = self._runtime.clock()
        if not isinstance(result, Fault):
            if peer.avoided:
                log.info("relaying to %r resumes", peer.name)
                peer.avoided = False
                self._changed()
        elif peer.planned and result is not Fault.NO_FILES:
            self.avoid(peer, "it does not answer a probe in time" if result is Fault.TIMEOUT else result.details, now)
        elif result in (Fault.TIMEOUT, Fault.CONNECT_TIMEOUT):
            for each in list(peer.pending):
                each.peer_froze(now)
