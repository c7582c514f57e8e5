"""The state that outlives a request: `ProxyContext` for the whole site, and a `ServiceProxy` for each service.

A *service* is one application, with its own backends, queue and plan. The *plan* comes from the control plane, and says
how to share the service's requests among the sites. The control plane reaches this file through `forwarder.py`: plans
come in by `ServiceProxy.steer`, and measurements go out by `ServiceProxy.read`.
"""

import ipaddress
import logging
import random
from bisect import bisect_left
from collections.abc import Iterator
from functools import lru_cache
from typing import Protocol

from prometheus_client import Metric

from coordinator.balancer.core import Balancer
from coordinator.estimation.counters import Counters
from node.config import Config
from node.dataplane import traffic_metrics
from node.dataplane.builtin.faults import Fault
from node.dataplane.builtin.http.connection import Runtime
from node.dataplane.builtin.http.heads import RequestHead
from node.dataplane.builtin.http.streams import ClientInfo
from node.dataplane.builtin.proxy.access_log import AccessLog
from node.dataplane.builtin.proxy.admission import RelayGuard, Routes
from node.dataplane.builtin.proxy.affinity import AffinityKeys
from node.dataplane.builtin.proxy.rewrite import server_timing
from node.dataplane.builtin.upstream.backends import Backends
from node.dataplane.builtin.upstream.dialer import BackendContexts
from node.dataplane.builtin.upstream.peers import RelayPeers
from node.dataplane.contract import Steering, configure_balancer
from node.peer.relay_headers import encode_name
from node.process.event_loop import Tasks
from node.tls.credentials import Credentials, peer_name

log = logging.getLogger("nearload")

VERIFY_EVERY_S = 1.0  # how often the certificate of a peer's open connection is verified again
ADDRESS_CACHE_SIZE = 4096  # client addresses for which the result of `trusts` is cached
MAX_PROXIES = 16  # hops of X-Forwarded-For that are searched for the client's address
MAX_ADDRESS_BYTES = 64  # of one such hop
_CODES = ("none", "1xx", "2xx", "3xx", "4xx", "5xx")


class ProxyContext:
    """What all the services of this site share: its name, whom it trusts, and the access log."""

    def __init__(self, config: Config, credentials: Credentials | None, runtime: Runtime) -> None:
        self.name = config.name
        self.encoded_name = encode_name(config.name)
        self.local_timing = server_timing(self.encoded_name, 0, 0)
        """The `Server-Timing` header for the commonest case: a request that ran here without queueing."""
        self.credentials = credentials
        self.runtime = runtime
        self.tasks = Tasks()
        self.access_log: AccessLog | None = None
        self.configure(config)

    def configure(self, config: Config) -> None:
        self.runtime.limits = config.limits
        self.runtime.timeouts = config.timeouts
        self.server_timing = config.server_timing
        self.trusted_proxies = config.trusted_proxies
        self.trusts = lru_cache(ADDRESS_CACHE_SIZE)(self._trusts)
        """Returns whether an address is in `trusted_proxies`."""

    def _trusts(self, address: bytes) -> bool:
        try:
            ip = ipaddress.ip_address(address.decode())
        except ValueError:
            return False
        return any(ip in network for network in self.trusted_proxies)

    def source_of(self, head: RequestHead, address: bytes) -> bytes:
        """The real client's address: the last hop, counting X-Forwarded-For, that is not a trusted proxy."""
        hops = head.held.get(b"x-forwarded-for", b"").rsplit(b",", MAX_PROXIES) if self.trusted_proxies else []
        while hops and self.trusts(address):
            address = hops.pop().strip()[:MAX_ADDRESS_BYTES] or address
        return address

    def certified_name(self, peer: ClientInfo) -> str | None:
        """The name in a peer's certificate. None without TLS."""
        if peer.tls is not None and peer.certified is None:
            peer.certified = peer_name(peer.tls) or ""
        return peer.certified

    def still_certified(self, peer: ClientInfo, now: float) -> bool:
        """Whether a peer's certificate is still valid. Its connection can outlive that, or the trust in its CA."""
        if self.credentials is not None and now - peer.verified_at > VERIFY_EVERY_S:
            if not self.credentials.still_valid(peer.tls):
                return False
            peer.verified_at = now
        return True


class RequestStats:
    """The counters of one service. They are plain numbers, which become Prometheus metrics only when scraped."""

    def __init__(self) -> None:
        self.open_requests = 0
        self.tunnels = 0
        self.latency_s = 0.0
        self.retries = 0
        self.durations = [0] * (len(traffic_metrics.BUCKETS_S) + 1)
        # Ended requests by the first digit of their status, which may be up to 9. Index 0 is for those without one.
        self.from_users = [0] * 10
        self.from_peers = [0] * 10
        self.errors = dict.fromkeys((fault.error for fault in Fault), 0)

    def count(self, from_peer: bool, status: int, took_s: float) -> None:
        """Count a request that has ended. Latency is measured only at the site where the request entered."""
        if from_peer:
            self.from_peers[status // 100] += 1
        else:
            self.from_users[status // 100] += 1
            self.latency_s += took_s
            self.durations[bisect_left(traffic_metrics.BUCKETS_S, took_s)] += 1

    def metrics(self) -> Iterator[Metric]:
        ended = {
            (origin, code): count
            for origin, counts in (("user", self.from_users), ("peer", self.from_peers))
            for code, count in zip(_CODES, [*counts[:5], sum(counts[5:])], strict=True)
        }
        return traffic_metrics.totals(
            ended=ended, errors=self.errors, retries=self.retries, durations=self.durations, latency_s=self.latency_s
        )


class Swept(Protocol):
    """Something with timeouts, which the periodic sweep applies."""

    def sweep(self, now: float) -> None: ...


class RunningAttempt(Swept, Protocol):
    """An `Attempt`, which cannot be named here because `attempt.py` imports this module."""

    def cut_off(self, banned: frozenset[str], now: float) -> None: ...

    def close(self, now: float) -> None: ...


class ServiceProxy:
    """What the requests of one service share: its backends and peers, its balancer and its counters."""

    def __init__(self, site: ProxyContext, name: str, config: Config, backend_tls: BackendContexts | None) -> None:
        self.site = site
        self.name = name
        self.site_name = site.name
        self.config = config
        self.stats = RequestStats()
        self.attempts: set[RunningAttempt] = set()
        self.awaiting_continue: set[Swept] = set()
        """The transactions whose clients wait for a `100 Continue`."""
        self.stragglers: set[RunningAttempt] = set()
        """The replicas that are still running although another has given the response."""
        rng = random.Random()
        self.balancer = Balancer(
            site.name, config.backend.concurrency, rng, site.runtime.clock() * 1000, self._ejection_changed
        )
        self.guard = RelayGuard(config, name)
        self.affinity: AffinityKeys | None = None
        self._last_request_counts = (0, 0)
        self.peers = RelayPeers(name, site.credentials, site.runtime, site.tasks, self._update_avoided)
        self.backends = Backends(site.runtime, site.tasks, rng, self._update_avoided)
        self.configure(config, backend_tls)

    def configure(self, config: Config, backend_tls: BackendContexts | None) -> None:
        """Apply a config. Open requests, counters and the health of the backends that remain are all kept."""
        configure_balancer(self.balancer, config)
        self.config = config
        self.limits = config.limits
        self.timeouts = config.timeouts
        self.replicas = config.replicas
        self.routes = Routes(config)
        if config.affinity is None:
            self.affinity = None
        elif self.affinity is None:
            self.affinity = AffinityKeys(config.affinity)
        else:
            self.affinity = self.affinity.reconfigured(config.affinity)
        self.guard.trust = config.trust
        self.backends.configure(config.backend, backend_tls)

    def steer(self, steering: Steering, now: float) -> None:
        """Follow a new plan and a new concurrency limit."""
        self.guard.own = steering.plan.targets[self.site_name]
        self.peers.follow(steering, self.config, now)
        self._update_avoided()
        self.balancer.follow(steering.plan, steering.limit, now * 1000)

    def sweep(self, now: float) -> None:
        self.balancer.sweep(now * 1000)
        self.backends.sweep(now)
        self.peers.sweep(now)
        if self.affinity:
            self.affinity.table.sweep(now * 1000)
        for each in (*self.attempts, *self.awaiting_continue):
            each.sweep(now)

    def was_used(self) -> bool:
        """Whether the service has had a request since the last call, or has one at a backend now."""
        before = self._last_request_counts
        self._last_request_counts = (self.balancer.arrivals, sum(self.stats.from_peers))
        return self._last_request_counts != before or bool(self.balancer.limiter.in_service)

    def read(self, now: float) -> Counters:
        stats = self.stats
        return self.balancer.read(
            now * 1000,
            open_requests=stats.open_requests,
            health=self.backends.health,
            backends_up=len(self.backends.up) / (len(self.backends.all) or 1),
            responded=sum(stats.durations),
            latency_ms=stats.latency_s * 1000,
            failing=self.peers.failing(now),
        )

    def warnings(self, now: float) -> list[str]:
        backends, peers = self.backends, self.peers
        return [
            *(f"backend {each.url} is out: {each.cause}" for each in backends.all if each not in backends.up),
            *(f"relaying to {name!r} fails: {peers.by_name[name].cause}" for name in sorted(peers.failing(now))),
        ]

    def close_pools(self) -> None:
        for backend in self.backends.all:
            backend.close()
        for peer in self.peers.by_name.values():
            peer.pool.close()

    def _ejection_changed(self, name: str) -> None:
        if name not in self.balancer.outliers.ejected:
            log.info("site %r gets its share back", name)

    def _update_avoided(self) -> None:
        """Avoid the peers that are unreachable or not trusted, and this site if all its backends are out."""
        sends_to = self.config.trust.sends_to
        avoid = {name for name, peer in self.peers.by_name.items() if peer.avoided or not sends_to(name)}
        self.balancer.avoid(avoid if self.backends.up else avoid | {self.site_name})
