"""What all the requests at this site share."""

import logging
import random
import ssl
from time import perf_counter
from typing import TYPE_CHECKING

from coordinator.estimation.service_log import ServiceLog
from coordinator.model.server import Model
from coordinator.routing.blame import Jury
from coordinator.routing.plan import Plan, Target
from coordinator.routing.router import Mode, Router
from node.config import Config
from node.dataplane.builtin.buffers import Buffers
from node.dataplane.builtin.pool import Tasks
from node.dataplane.builtin.proxy.access_log import AccessLog
from node.dataplane.builtin.proxy.gate import Gate
from node.dataplane.builtin.proxy.intake import RelayGuard, Routes
from node.dataplane.builtin.proxy.tally import Tally
from node.dataplane.builtin.retry import RetryBudget
from node.dataplane.builtin.rewrite import server_timing
from node.dataplane.builtin.upstream.backends import Backends
from node.dataplane.builtin.upstream.peers import Peers
from node.dataplane.contract import Steering
from node.peer.relay_fields import encode_name
from node.tls.credentials import Credentials

if TYPE_CHECKING:
    from node.dataplane.builtin.attempt import Attempt

log = logging.getLogger("nearload")


class Shared:
    def __init__(self, config: Config, credentials: Credentials | None, backend_tls: ssl.SSLContext | None) -> None:
        self.name = config.name
        self.encoded_name = encode_name(config.name)
        self.credentials = credentials
        self.config = config
        self.tasks = Tasks()
        self.buffers = Buffers()
        self.tally = Tally()
        self.budget = RetryBudget()
        self.attempts: set[Attempt] = set()
        self.stragglers = 0
        self.access_log: AccessLog | None = None
        self.stopping = False
        self.avoid: frozenset[str] = frozenset()
        """The sites that get no request for now, whatever the plan says."""
        self.shunned: frozenset[str] = frozenset()
        """Those, and the blamed ones, which get only trials."""
        self._rng = random.Random()
        self.gate = Gate(config)
        self.service_log = ServiceLog(perf_counter() * 1000)
        self.jury: Jury[str] = Jury(self._rng, self._verdict)
        self.guard = RelayGuard(config)
        self.peers = Peers(credentials, self.tasks, self.buffers, self._list_avoided)
        self.backends = Backends(self.tasks, self.buffers, self._rng, self._list_avoided)
        alone = Target(rtt_ms=0, price_ms=1, load=0, model=Model(1, 1), present=0, reported_at_ms=0)
        self._plan = Plan(self.name, {self.name: 1.0}, {self.name: alone})
        self.router = Router(_mode(config), self._plan, self._rng)
        self.configure(config, backend_tls)

    def configure(self, config: Config, backend_tls: ssl.SSLContext | None) -> None:
        self.router.mode = _mode(config)
        self.router.follow(self._plan)
        self.config = config
        self.limits = config.limits
        self.timeouts = config.timeouts
        self.routes = Routes(config)
        self.local_timing = server_timing(self.encoded_name, 0, 0)
        self.guard.trust = config.trust
        self.gate.configure(config)
        self.backends.configure(config.backend, backend_tls)

    def steer(self, steering: Steering, now: float) -> None:
        self._plan = steering.plan
        self.guard.own = steering.plan.targets[self.name]
        self.peers.follow(steering, self.config, now)
        self.router.follow(steering.plan)
        self._list_avoided()
        self.gate.resize(steering.limit, now)

    def _verdict(self, name: str) -> None:
        if name not in self.jury.blamed:
            log.info("site %r gets its share back", name)
        self._list_avoided()

    def _list_avoided(self) -> None:
        sends_to = self.config.trust.sends_to
        avoid = {name for name, peer in self.peers.by_name.items() if peer.avoided or not sends_to(name)}
        self.avoid = frozenset(avoid if self.backends.up else avoid | {self.name})
        self.shunned = self.avoid | self.jury.blamed


def _mode(config: Config) -> Mode:
    return "adaptive" if config.routing == "adaptive" else "relieved" if config.relief else "exact"
