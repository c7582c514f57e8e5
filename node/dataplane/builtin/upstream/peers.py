"""The peers (other sites) to which one service relays requests: their pools, and whether relaying to each works.

The control plane's *plan* lists the peers that may be used now. A peer is probed, once a second, in two cases:

- Relaying to it has failed. The peer is *avoided*, and gets no requests until it responds to a probe.
- It has left the plan while requests still wait for it. A peer that is draining will finish those requests, but one
  that is frozen or cut off will not, and only the probe tells the two apart.
"""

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
PROBE_ROUND_TRIPS = 4  # added to a probe's timeout, to allow for TCP, TLS and the request itself
FORGET_S = 60.0  # a peer that has been out of the plan for this long is dropped, with its connections
# The probe has no relay headers, so either data plane refuses it at once. That refusal is the sign of life.
_PROBE = make_request(b"OPTIONS", b"*", b"nearload", b"")


class PendingRelay(Protocol):
    """A relayed request whose response has not begun. `proxy/attempt.py` implements this."""

    def peer_froze(self, now: float) -> None:
        """Called when the peer has left the plan and a probe of it has timed out."""


class RelayPeer:
    """One peer, as one service sees it."""

    def __init__(self, name: str, pool: Http1Pool, config: Config, service: str) -> None:
        self.name = name
        self.encoded_name = encode_name(name)
        self.pool = pool
        headers = {relay_headers.RELAY: relay_headers.version_for(service)}
        if service != DEFAULT:
            headers[relay_headers.SERVICE] = service.encode()
        headers[relay_headers.CLUSTER] = encode_name(config.cluster)
        headers[relay_headers.FROM] = encode_name(config.name)
        headers[relay_headers.TO] = self.encoded_name
        self.headers = b"".join(b"%b: %b\r\n" % header for header in headers.items())
        """The `Nearload-*` headers that every request relayed to this peer carries."""
        self.pending: set[PendingRelay] = set()
        self.bytes_sent = 0
        self.bytes_received = 0
        """Of the bodies of relayed requests, and of their responses."""
        self.rtt_ms = 0.0
        self.planned = True
        """The latest plan lists this peer."""
        self.planned_at = 0.0
        self.avoided = False
        self.cause = ""
        """Why relaying last failed, for warnings."""
        self.failed_at = 0.0
        self.next_probe_at = 0.0
        self.probing = False


class RelayPeers:
    """All the peers of one service. Calls `changed` when one starts or stops being avoided."""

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
        """Take a new plan: add its new peers, and replace the pool of any peer whose address has changed."""
        for peer in self.by_name.values():
            peer.planned = False
        for name, target in steering.plan.targets.items():
            if name == config.name:
                continue
            address = steering.relays[name]
            if name not in self.by_name:
                self.by_name[name] = RelayPeer(name, self._new_pool(name, address), config, self._service)
            peer = self.by_name[name]
            if peer.pool.dialer.address != address:
                peer.pool.close()
                peer.pool = self._new_pool(name, address)
                peer.avoided = False
            peer.planned = True
            peer.planned_at = now
            peer.rtt_ms = target.rtt_ms

    def _new_pool(self, name: str, address: HostPort) -> Http1Pool:
        credentials = self._credentials
        tls = None if credentials is None else lambda: credentials.client_context
        dialer = Dialer(address, tls, server_name(name), self._tasks, self._runtime.clock)
        return Http1Pool(dialer, self._runtime, self._tasks, to_peer=True)

    def failing(self, now: float) -> frozenset[str]:
        """The avoided peers that have failed lately, which the control plane should plan around."""
        peers = self.by_name.values()
        return frozenset(peer.name for peer in peers if peer.avoided and now - peer.failed_at < REPORT_FAILING_S)

    def avoid(self, peer: RelayPeer, cause: str, now: float) -> None:
        """Send the peer no requests until it responds to a probe."""
        peer.failed_at, peer.cause = now, cause
        if not peer.avoided:
            log.warning("relaying to %r at %s fails: %s", peer.name, peer.pool.dialer.address, cause)
            peer.avoided = True
            peer.next_probe_at = now + PROBE_EVERY_S
            self._changed()

    def sweep(self, now: float) -> None:
        """Do the periodic work: close idle connections, begin due probes and forget peers that have left."""
        for peer in list(self.by_name.values()):
            peer.pool.sweep(now)
            recovering = peer.avoided and (peer.planned or now - peer.failed_at < REPORT_FAILING_S)
            if recovering or (peer.pending and not peer.planned):
                if not peer.probing and now >= peer.next_probe_at:
                    peer.probing = True
                    peer.next_probe_at = now + PROBE_EVERY_S
                    self._tasks.spawn(self._probe(peer))
            elif not peer.planned and now - peer.planned_at > FORGET_S:
                self.by_name.pop(peer.name).pool.close()

    async def _probe(self, peer: RelayPeer) -> None:
        result = await fetch(peer.pool, _PROBE, PROBE_TIMEOUT_S + PROBE_ROUND_TRIPS * peer.rtt_ms / 1000)
        peer.probing = False
        now = self._runtime.clock()
        if not isinstance(result, Fault):
            if peer.avoided:
                log.info("relaying to %r resumes", peer.name)
                peer.avoided = False
                self._changed()
        elif peer.planned and result is not Fault.NO_FILES:
            self.avoid(peer, "a probe got no response in time" if result is Fault.TIMEOUT else result.details, now)
        elif result in (Fault.TIMEOUT, Fault.CONNECT_TIMEOUT):
            # A draining peer responds, or has closed its port. Only one that is frozen or cut off stays silent.
            for relay in list(peer.pending):
                relay.peer_froze(now)
