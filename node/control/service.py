"""The control of one service at one site.

It holds the service's meter, which turns the data plane's counters into estimates of demand and service time, and its
coordinator, which runs MinE: the paper's algorithm, in which pairs of sites repeatedly divide their load anew. The
result is the site's *row*, the share of its requests that runs at each site. `ServiceControls` feeds in the readings,
and what gossip says about the same service at other sites.

A named service is *asleep* while no site has requests for it and nothing is wrong with it here. It then runs no MinE
rounds, does not update its meter, and is left out of the gossip record; peers assume that it is idle and healthy. So
idle services cost almost nothing. The default service is awake whenever it has backends.
"""

import math
import random
import statistics
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import NamedTuple

from coordinator.estimation.counters import Counters, Estimate
from coordinator.estimation.meter import Meter
from coordinator.protocol.core import Coordinator
from coordinator.protocol.messages import Report
from coordinator.protocol.view import LocalState, Peer
from node.config import Config
from node.config.services import DEFAULT
from node.control.local import UNKNOWN_SERVICE_MS, Phase, local_state
from node.peer.codec import SENDS, SERVES, ServiceState
from node.peer.publishing import PayloadSummary

MAX_CONSULTED_PEERS = 32  # whose sizes this site may adopt
WATCH_MS = 3000  # a peer is probed at the fast rate for this long after it last got a request
# Measured excess travel is ignored below this time, and while it changes by less than this share of the whole travel.
MIN_EXCESS_MS, EXCESS_TOLERANCE = 5.0, 0.25
LINGER_MS = 10_000  # a service stays awake for this long after its last reason to


class Contact(NamedTuple):
    """What gossip and probes say about a living peer that has this service."""

    state: ServiceState | None
    """None while the service is asleep there."""
    round_trip_ms: float | None
    """None while the link is down."""
    permissions: int
    """The bits `SERVES` and `SENDS`, as the peer grants them to this site."""
    written_at_ms: float
    """When the peer published `state`, on this site's clock."""


class ServiceControl:
    """One service's meter, coordinator and peers. `config` is the site's config as this service sees it.

    `epoch` is a random number. Peers compare the versions of a row only within one epoch.
    """

    def __init__(self, name: str, config: Config, epoch: int, rng: random.Random, now_ms: float) -> None:
        self.name, self.config = name, config
        self.phase: Phase = "serving"
        self.counters = Counters(health=float(self.is_hosted))
        self.latency_ms: float | None = None
        """The recent mean for this site's users, which the admin observer sets."""
        self.contacts: dict[str, Contact] = {}
        self.meter = Meter(config.backend.concurrency)
        self.awake = name == DEFAULT and self.is_hosted
        self._awake_until_ms = now_ms
        self._last_sent_ms: dict[str, float] = {}
        self.excess_travel_ms: dict[str, float] = {}
        """What relays to each peer take beyond the ping, as the plan assumes it."""
        self.is_lagging = False
        self._changed_peers: dict[str, None] = {}  # an ordered set
        self.coordinator = Coordinator(config.name, epoch, self._local_state(), rng, now_ms)
        self.view = self.coordinator.view

    @property
    def is_hosted(self) -> bool:
        """Whether this site has backends for the service. Otherwise it only relays the requests to peers."""
        return bool(self.config.backend.urls)

    @property
    def takes_requests(self) -> bool:
        """False only for the default service of a site that has no top-level backend."""
        return self.name != DEFAULT or self.is_hosted

    @property
    def estimate(self) -> Estimate:
        return self.meter.estimate

    @property
    def ejects_itself(self) -> bool:
        return self.config.name in self.counters.ejected

    @property
    def ejected(self) -> list[str]:
        """The sites that outlier detection has ejected, whether this site's or their own."""
        self_ejected = (name for name, contact in self.contacts.items() if contact.state and contact.state.ejected)
        return sorted({*self.counters.ejected, *self_ejected})

    @property
    def watched(self) -> set[str]:
        """The sites that get this site's requests or got some lately, whose failure must be noticed quickly."""
        return {*self._last_sent_ms, *self.view.row.shares}

    @property
    def peers_changed_while_asleep(self) -> bool:
        return bool(self._changed_peers) and not self.awake

    def take_changed_peers(self) -> Iterable[str]:
        """Return the peers whose entries in the data plane's plan are out of date, and clear that list."""
        changed, self._changed_peers = self._changed_peers, {}
        return changed

    def permissions_for(self, peer: str) -> int:
        """The permission bits that this site grants `peer`, which the wire format calls "terms"."""
        trust = self.config.trust
        return SERVES * (self.is_hosted and trust.serves(peer)) + SENDS * (self.takes_requests and trust.sends_to(peer))

    def may_relay_to(self, name: str) -> bool:
        """Whether both sites' trust lists allow relaying to this peer, and the data plane can reach it.

        This stays true of an ejected peer, which still gets the paired probes that can readmit it.
        """
        serves = name in self.contacts and self.contacts[name].permissions & SERVES
        return bool(serves and self.permissions_for(name) & SENDS) and name not in self.counters.failing

    def reconfigure(self, config: Config) -> None:
        if config.backend.concurrency != self.config.backend.concurrency:
            self.meter = Meter(config.backend.concurrency)
        self.config = config
        self.view.local = self._local_state()

    def set_contact(self, name: str, contact: Contact | None, now_ms: float) -> None:
        """Update a peer, or remove it with None. The caller must call `coordinator.repair` after the last change."""
        if contact is None:
            if self.contacts.pop(name, None) is None:
                return
            self.excess_travel_ms.pop(name, None)
            self.view.set_peer(name, None)
        else:
            self.contacts[name] = contact
            may_send = self.may_relay_to(name) and name not in self.counters.ejected
            may_serve = bool(contact.permissions & SENDS and self.permissions_for(name) & SERVES)
            report = contact.state.report if contact.state else self._idle_report(name, contact)
            surcharge_ms = float(self.config.penalty_to(name) + self.excess_travel_ms.get(name, 0.0))
            self.view.set_peer(name, Peer(report, contact.round_trip_ms, may_send, may_serve, surcharge_ms))
            if (report.demand or report.pinned) and self.takes_requests:
                self._stay_awake(now_ms)
        self._changed_peers[name] = None

    def measure(self, counters: Counters, now_ms: float, lag_ms: float) -> None:
        """Take a reading of the data plane: wake or fall asleep, update the estimates, and repair the row."""
        before, self.counters = self.counters, counters
        if self._has_reason_to_be_awake(before, counters):
            self._stay_awake(now_ms)
        elif not self.awake:
            return
        elif now_ms > self._awake_until_ms:
            peers_have_demand = any(peer.report.demand or peer.report.pinned for peer in self.view.peers.values())
            self.awake = peers_have_demand and self.takes_requests
            self._changed_peers.update(dict.fromkeys(self.contacts))
        models = (self.view.peers[name].report.model for name in islice(self.view.usable, MAX_CONSULTED_PEERS))
        travel_share = min(self.view.usable.values(), default=math.inf) / self.view.local.model.usual_ms
        self.meter.size.consult(models, travel_share)
        # HAProxy times its requests itself, whatever the daemon's lag.
        self.is_lagging = bool(lag_ms) and self.config.dataplane.kind != "haproxy"
        self.meter.update(counters, now_ms, 1000 * self.config.timeouts.queue_s, lag_ms * self.is_lagging)
        self.view.local = self._local_state()
        # Work out again whether requests may go to the peers that the data plane has begun or ceased to avoid.
        changed = (counters.failing ^ before.failing) | (counters.ejected ^ before.ejected)
        for name in sorted(changed | self._take_excess_travel(counters.excess_travel_ms)):
            self.set_contact(name, self.contacts.get(name), now_ms)
        self.coordinator.repair(now_ms)
        self._last_sent_ms = {site: at_ms for site, at_ms in self._last_sent_ms.items() if now_ms - at_ms < WATCH_MS}
        self._last_sent_ms.update(
            (site, now_ms) for site, work in counters.sent.items() if work != before.sent.get(site)
        )

    def _take_excess_travel(self, measured_ms: Mapping[str, float]) -> set[str]:
        """Adopt the measurements that have changed notably, and return their peers."""
        changed = set()
        for name in (measured_ms.keys() | self.excess_travel_ms.keys()) & self.contacts.keys():
            old_ms, new_ms = self.excess_travel_ms.get(name, 0.0), measured_ms.get(name, 0.0)
            tolerance_ms = EXCESS_TOLERANCE * (min(old_ms, new_ms) + (self.contacts[name].round_trip_ms or 0.0))
            if new_ms <= max(MIN_EXCESS_MS, tolerance_ms):
                if self.excess_travel_ms.pop(name, None):
                    changed.add(name)
            elif abs(new_ms - old_ms) > tolerance_ms:
                self.excess_travel_ms[name] = new_ms
                changed.add(name)
        return changed

    def _has_reason_to_be_awake(self, before: Counters, now: Counters) -> bool:
        if self.name == DEFAULT:
            return self.is_hosted
        used = now.arrivals != before.arrivals or now.service.completed != before.service.completed or now.in_service
        degraded = self.is_hosted and (now.health < 1 or self.phase != "serving")
        return bool(used or degraded or now.ejected or now.failing or self.estimate.demand or self.estimate.pinned)

    def _stay_awake(self, now_ms: float) -> None:
        if not self.awake:
            self._changed_peers.update(dict.fromkeys(self.contacts))
        self.awake, self._awake_until_ms = True, now_ms + LINGER_MS

    def state(self) -> ServiceState:
        """What this site publishes about the service in its gossip record."""
        return ServiceState(
            report=self.coordinator.report(),
            in_flight=self.counters.in_service + self.counters.queued,
            latency_ms=self.latency_ms,
            measured=self.estimate.service_ms is not None,
            ramping=self.counters.health < 1,
            draining=self.phase != "serving",
            ejected=self.ejects_itself,
        )

    def state_at(self, name: str) -> ServiceState:
        """A peer's state, with a stand-in if the service is asleep there."""
        if state := self.contacts[name].state:
            return state
        # Nothing is measured there, so the peer is marked as ramping, which limits it to its planned share.
        report = self.view.peers[name].report
        return ServiceState(report, 0, None, measured=False, ramping=True, draining=False, ejected=False)

    def summary(self, permissions_version: int) -> PayloadSummary:
        local = self.view.local
        return PayloadSummary(
            availability=(local.accepting, self.phase != "serving", permissions_version),
            shares=self.view.row.shares,
            figures=(
                local.demand,
                self.view.load(),
                local.model.capacity,
                local.penalty_ms,
                sum(self.excess_travel_ms.values()),
            ),
            in_flight=self.counters.in_service + self.counters.queued,
        )

    def _idle_report(self, name: str, contact: Contact) -> Report:
        """Stand in for the report of a peer where the service is asleep: no load, and backends like this site's."""
        model = self.view.local.model._replace(error=1.0, size_nats=0.0)
        return Report(
            epoch=0,
            version=0,
            demand=0.0,
            noise=0.0,
            most=1.0,
            shares={name: 1.0},
            round_trips={},
            model=model,
            accepting=bool(contact.permissions & SERVES),
            pinned=0.0,
            foreign_cap=None,
            load=0.0,
            price=model.alone_ms,
            slope=0.0,
            cost_term=0.0,
            gap_term=0.0,
            penalty_ms=0.0,
        )

    def _local_state(self) -> LocalState:
        guess_ms = None if self.estimate.service_ms else self._guess_service_ms()
        health = self.counters.health if self.is_hosted and not self.ejects_itself else 0.0
        return local_state(self.config, self.estimate, health, self.phase, guess_ms)

    def _guess_service_ms(self) -> float | None:
        """What peers have measured. Before any has, the longest that any site's first requests suggest."""
        states = [each.state for each in self.contacts.values() if each.state and not each.state.ramping]
        if measured := [state.report.model.alone_ms for state in states if state.measured]:
            return statistics.median(measured)
        early_ms = max([self.estimate.early_service_ms, *(state.report.model.alone_ms for state in states)])
        return early_ms if early_ms > UNKNOWN_SERVICE_MS else None
