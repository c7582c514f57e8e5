"""What the requests of one service share: its backends, its queue, its plan and its counts."""

import logging
import random
from typing import Protocol

from coordinator.estimation.counters import Counters
from coordinator.estimation.service_log import ServiceLog
from coordinator.model.server import Model
from coordinator.routing.outliers import OutlierDetector
from coordinator.routing.plan import Plan, Target
from coordinator.routing.router import Mode, Router
from node.config import Config
from node.dataplane.builtin.proxy.affinity import AffinityKeys
from node.dataplane.builtin.proxy.budget import RetryBudget
from node.dataplane.builtin.proxy.intake import RelayGuard, Routes
from node.dataplane.builtin.proxy.limiter import ConcurrencyLimiter
from node.dataplane.builtin.proxy.site import ProxyContext
from node.dataplane.builtin.proxy.stats import RequestStats
from node.dataplane.builtin.upstream.backends import Backends
from node.dataplane.builtin.upstream.dialer import BackendContexts
from node.dataplane.builtin.upstream.peers import RelayPeers
from node.dataplane.contract import Steering

log = logging.getLogger("nearload")


class Timed(Protocol):
    def sweep(self, now: float) -> None:
        """Apply its timeouts."""


class Running(Timed, Protocol):
    def cut_off(self, banned: frozenset[str], now: float) -> None:
        """Fail, if it came from one of these sites or went to one."""

    def close(self, now: float) -> None: ...


class ServiceProxy:
    def __init__(self, site: ProxyContext, label: str, config: Config, backend_tls: BackendContexts | None) -> None:
        self.site = site
        self.label = label
        """The service's name."""
        self.name = site.name
        """The site's, by which plans know it."""
        self.config = config
        self.stats = RequestStats()
        self.budget = RetryBudget()
        self.attempts: set[Running] = set()
        self.expecting: set[Timed] = set()
        """The exchanges whose clients wait for a 100."""
        self.stragglers = 0
        self.avoid: frozenset[str] = frozenset()
        """The sites that get no request for now, whatever the plan says."""
        self.shunned: frozenset[str] = frozenset()
        """Those, and the blamed ones, which get only trials."""
        self._rng = random.Random()
        self.limiter = ConcurrencyLimiter(config)
        self.log = ServiceLog(site.runtime.clock() * 1000)
        self.outliers: OutlierDetector[str] = OutlierDetector(self._rng, self._ejection_changed)
        self.guard = RelayGuard(config, label)
        self.affinity: AffinityKeys | None = None
        self._seen: object = (0, 0)
        self.peers = RelayPeers(label, site.credentials, site.runtime, site.tasks, self._list_avoided)
        self.backends = Backends(site.runtime, site.tasks, self._rng, self._list_avoided)
        alone = Target(rtt_ms=0, price_ms=1, load=0, model=Model(1, 1), in_flight=0, reported_at_ms=0)
        self._plan = Plan(self.name, {self.name: 1.0}, {self.name: alone})
        self.router = Router(_mode(config), self._plan, self._rng)
        self.configure(config, backend_tls)

    @property
    def in_flight(self) -> int:
        return self.limiter.in_service + len(self.limiter.waiting)

    def configure(self, config: Config, backend_tls: BackendContexts | None) -> None:
        self.router.mode = _mode(config)
        self.router.follow(self._plan)
        self.config = config
        self.limits = config.limits
        self.timeouts = config.timeouts
        self.replicas = config.replicas
        self.routes = Routes(config)
        if config.affinity is None:
            self.affinity = None
        else:
            self.affinity = (
                self.affinity.reconfigured(config.affinity) if self.affinity else AffinityKeys(config.affinity)
            )
        self.guard.trust = config.trust
        self.limiter.configure(config)
        self.backends.configure(config.backend, backend_tls)

    def steer(self, steering: Steering, now: float) -> None:
        self._plan = steering.plan
        self.guard.own = steering.plan.targets[self.name]
        self.peers.follow(steering, self.config, now)
        self.router.follow(steering.plan)
        self._list_avoided()
        self.limiter.resize(steering.limit, now)

    def sweep(self, now: float) -> None:
        self.limiter.sweep(now)
        self.backends.sweep(now)
        self.peers.sweep(now)
        self.outliers.sweep(now * 1000)
        if self.affinity:
            self.affinity.places.sweep(now * 1000)
        for each in (*self.attempts, *self.expecting):
            each.sweep(now)

    def was_used(self) -> bool:
        """Since the last call."""
        before, self._seen = self._seen, (self.stats.arrivals, sum(self.stats.from_peers))
        return self._seen != before or bool(self.limiter.in_service)

    def read(self, now: float) -> Counters:
        stats = self.stats
        return Counters(
            arrivals=stats.arrivals,
            demand=stats.demand,
            pinned=stats.pinned,
            rejected=stats.rejected,
            service=self.log.read(now * 1000),
            in_service=self.limiter.in_service,
            queued=len(self.limiter.waiting),
            open_requests=stats.open_requests,
            health=self.backends.health,
            backends_up=len(self.backends.up) / (len(self.backends.all) or 1),
            answered=sum(stats.durations),
            latency_ms=stats.latency_s * 1000,
            sent=dict(stats.sent),
            ejected=self.outliers.ejected,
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
        if name not in self.outliers.ejected:
            log.info("site %r gets its share back", name)
        self._list_avoided()

    def _list_avoided(self) -> None:
        sends_to = self.config.trust.sends_to
        avoid = {name for name, peer in self.peers.by_name.items() if peer.avoided or not sends_to(name)}
        self.avoid = frozenset(avoid if self.backends.up else avoid | {self.name})
        self.shunned = self.avoid | self.outliers.ejected


def _mode(config: Config) -> Mode:
    return "adaptive" if config.routing == "adaptive" else "relieved" if config.relief else "exact"
