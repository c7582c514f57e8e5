"""One service's control at one site: its meter, its part in MinE, and what it knows of the same service elsewhere.

A named service *sleeps* while no site has requests for it and nothing is wrong with it here. It then has no rounds,
no meter readings and no place in the gossip record, and peers take it to be idle and well.
"""

import random
import statistics
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from coordinator.estimation.counters import Counters, Estimate
from coordinator.estimation.meter import Meter
from coordinator.protocol.core import Coordinator
from coordinator.protocol.messages import Report
from coordinator.protocol.view import Local, Peer
from node.config import Config
from node.config.services import DEFAULT
from node.control.local import Phase, local_state
from node.peer.codec import SENDS, SERVES, ServiceState
from node.peer.publishing import PayloadSummary

CONSULT_EVERY_MS, CONSULTED = 1000, 32  # peers whose evidence on batching is pooled with our own
WATCH_MS = 3000  # a peer is probed often for this long after it last got a request
LINGER_MS = 10_000  # awake after the last reason to be


class Contact(NamedTuple):
    """A living peer that has this service."""

    state: ServiceState | None
    """None while the service sleeps there."""
    round_trip_ms: float | None
    """None while the link is down."""
    terms: int
    written_at_ms: float


class ServiceControl:
    def __init__(self, name: str, config: Config, epoch: int, rng: random.Random, now_ms: float) -> None:
        self.name, self.config = name, config
        self.phase: Phase = "serving"
        self.counters = Counters(health=float(self.is_hosted))
        self.latency_ms: float | None = None
        self.contacts: dict[str, Contact] = {}
        self.meter = Meter(config.backend.concurrency)
        self.awake = name == DEFAULT and self.is_hosted
        self._awake_until_ms = self._consult_at_ms = now_ms
        self._used_ms: dict[str, float] = {}
        self._changed_peers: dict[str, None] = {}  # an ordered set
        self.coordinator = Coordinator(config.name, epoch, self._local_state(), rng, now_ms)
        self.view = self.coordinator.view

    @property
    def is_hosted(self) -> bool:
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
        """By this site, or by themselves."""
        own_word = (name for name, contact in self.contacts.items() if contact.state and contact.state.ejected)
        return sorted({*self.counters.ejected, *own_word})

    @property
    def watched(self) -> set[str]:
        return {*self._used_ms, *self.view.row.shares}

    @property
    def sleeps_on_news(self) -> bool:
        return bool(self._changed_peers) and not self.awake

    def take_changed_peers(self) -> Iterable[str]:
        changed, self._changed_peers = self._changed_peers, {}
        return changed

    def terms_for(self, peer: str) -> int:
        trust = self.config.trust
        return SERVES * (self.is_hosted and trust.serves(peer)) + SENDS * (self.takes_requests and trust.sends_to(peer))

    def may_relay_to(self, name: str) -> bool:
        """By the trust lists of both, and the data plane's connections. A blamed peer is left only trials."""
        serves = name in self.contacts and self.contacts[name].terms & SERVES
        return bool(serves and self.terms_for(name) & SENDS) and name not in self.counters.failing

    def reconfigure(self, config: Config) -> None:
        if config.backend.concurrency != self.config.backend.concurrency:
            self.meter = Meter(config.backend.concurrency)
        self.config = config
        self.view.local = self._local_state()

    def see(self, name: str, contact: Contact | None, now_ms: float) -> None:
        """`coordinator.repair` is to be called after the last such change."""
        if contact is None:
            if self.contacts.pop(name, None) is None:
                return
            self.view.set_peer(name, None)
        else:
            self.contacts[name] = contact
            may_send = self.may_relay_to(name) and name not in self.counters.ejected
            may_serve = bool(contact.terms & SENDS and self.terms_for(name) & SERVES)
            report = contact.state.report if contact.state else self._idle_report(name, contact)
            self.view.set_peer(name, Peer(report, contact.round_trip_ms, may_send, may_serve))
            if (report.demand or report.pinned) and self.takes_requests:
                self._stay_awake(now_ms)
        self._changed_peers[name] = None

    def measure(self, counters: Counters, now_ms: float) -> None:
        before, self.counters = self.counters, counters
        if self._has_reason_to_be_awake(before, counters):
            self._stay_awake(now_ms)
        elif not self.awake:
            return
        elif now_ms > self._awake_until_ms:
            self.awake = any(peer.report.demand or peer.report.pinned for peer in self.view.peers.values())
            self.awake &= self.takes_requests
            self._changed_peers.update(dict.fromkeys(self.contacts))
        if now_ms >= self._consult_at_ms:
            self._consult_at_ms = now_ms + CONSULT_EVERY_MS
            states = (self.contacts[name].state for name in islice(self.view.usable, CONSULTED))
            self.meter.shape.consult(state.against_batching for state in states if state)
        self.meter.update(counters, now_ms, 1000 * self.config.timeouts.queue_s)
        self.view.local = self._local_state()
        for name in sorted((counters.failing ^ before.failing) | (counters.ejected ^ before.ejected)):
            self.see(name, self.contacts.get(name), now_ms)
        self.coordinator.repair(now_ms)
        self._used_ms = {site: at_ms for site, at_ms in self._used_ms.items() if now_ms - at_ms < WATCH_MS}
        self._used_ms.update((site, now_ms) for site, work in counters.sent.items() if work != before.sent.get(site))

    def _has_reason_to_be_awake(self, before: Counters, now: Counters) -> bool:
        if self.name == DEFAULT:
            return self.is_hosted
        used = now.arrivals != before.arrivals or now.service.completed != before.service.completed or now.in_service
        unwell = self.is_hosted and (now.health < 1 or self.phase != "serving")
        return bool(used or unwell or now.ejected or now.failing or self.estimate.demand or self.estimate.pinned)

    def _stay_awake(self, now_ms: float) -> None:
        if not self.awake:
            self._changed_peers.update(dict.fromkeys(self.contacts))
        self.awake, self._awake_until_ms = True, now_ms + LINGER_MS

    def state(self) -> ServiceState:
        return ServiceState(
            report=self.coordinator.report(),
            in_flight=self.counters.in_service + self.counters.queued,
            latency_ms=self.latency_ms,
            measured=self.estimate.service_ms is not None,
            ramping=self.counters.health < 1,
            draining=self.phase != "serving",
            ejected=self.ejects_itself,
            against_batching=self.meter.shape.against_batching,
        )

    def state_at(self, name: str) -> ServiceState:
        """Where it sleeps nothing is measured. Like a peer that ramps up, that one gets only what the plan gives it."""
        return self.contacts[name].state or ServiceState(
            self.view.peers[name].report, 0, None, False, True, False, False, b""
        )

    def summary(self, terms_version: int) -> PayloadSummary:
        local = self.view.local
        return PayloadSummary(
            standing=(local.accepting, self.phase != "serving", terms_version),
            shares=self.view.row.shares,
            figures=(local.demand, self.view.load(), local.model.capacity),
            in_flight=self.counters.in_service + self.counters.queued,
        )

    def _idle_report(self, name: str, contact: Contact) -> Report:
        model = self.view.local.model._replace(error=1.0)
        return Report(
            *(0, 0, 0.0, 0.0, 1.0, {name: 1.0}, {}, model, bool(contact.terms & SERVES)),
            *(0.0, None, 0.0, model.alone_ms, 0.0, 0.0, 0.0),
        )

    def _local_state(self) -> Local:
        guess_ms = None
        if self.estimate.service_ms is None:
            states = (contact.state for contact in self.contacts.values())
            known = [each.report.model.alone_ms for each in states if each and each.measured and not each.ramping]
            guess_ms = statistics.median(known) if known else None
        health = self.counters.health if self.is_hosted and not self.ejects_itself else 0.0
        return local_state(self.config, self.estimate, health, self.phase, guess_ms)
