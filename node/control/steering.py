"""The snapshot of a service's control that the data plane routes by."""

import heapq
from collections.abc import Iterator
from functools import lru_cache
from weakref import WeakKeyDictionary

from coordinator.protocol.messages import MAX_SITES
from coordinator.routing.plan import Plan, Target
from node.config.fields import HostPort
from node.control.service import ServiceControl
from node.control.site import ControlPlane
from node.dataplane.contract import Steering

PEERS_OF_A_SLEEPER = 4
"""A sleeping service is given only its row and so many of the nearest peers, for which the data plane keeps pools."""
_parse_address = lru_cache(maxsize=MAX_SITES)(HostPort.parse)


class PlanBuilder:
    """Makes the snapshots of one site. Only the entries of peers that have changed are made anew."""

    def __init__(self, site: ControlPlane) -> None:
        self._site = site
        self._peers: WeakKeyDictionary[ServiceControl, tuple[dict[str, Target], dict[str, HostPort]]] = (
            WeakKeyDictionary()
        )
        self._steered: WeakKeyDictionary[ServiceControl, int] = WeakKeyDictionary()

    def after_reading(self, now_ms: float) -> Iterator[tuple[str, Steering]]:
        """For each awake service that was read, and each sleeping one that is new or whose peers have changed."""
        read = self._site.services.last_read
        for name, service in self._site.services.items():
            if (name in read and (service.awake or service not in self._steered)) or service.sleeps_on_news:
                yield name, self._steering(service, now_ms)

    def for_new_rows(self, now_ms: float) -> Iterator[tuple[str, Steering]]:
        for service in self._site.services.awake:
            if self._steered.get(service) != service.view.row.version:
                yield service.name, self._steering(service, now_ms)

    def _steering(self, service: ServiceControl, now_ms: float) -> Steering:
        view, counters = service.view, service.counters
        self._steered[service] = view.row.version
        known, relays = self._peers.setdefault(service, ({}, {}))
        for name in service.take_changed_peers():
            peer = view.peers.get(name)
            if peer and peer.report.accepting and peer.round_trip_ms is not None and service.may_relay_to(name):
                known[name], relays[name] = _target(service, name, peer.round_trip_ms), self._relay_address(name)
            elif name in known:
                del known[name], relays[name]
        if not service.awake:
            nearest = heapq.nsmallest(PEERS_OF_A_SLEEPER, known, key=lambda name: known[name].rtt_ms)
            known = {name: known[name] for name in (*nearest, *view.row.shares) if name in known}
            relays = {name: relays[name] for name in known}
        model, load = view.local.model, view.load()
        home = Target(
            rtt_ms=0.0,
            price_ms=model.cost.price(load),
            load=load,
            model=model,
            in_flight=counters.in_service + counters.queued,
            reported_at_ms=now_ms,
            limited=counters.health < 1 or not view.local.working,
        )
        plan = Plan(
            site=view.name,
            fractions=view.row.shares,
            targets={**known, view.name: home},
            demand=view.local.demand,
            burstiness=service.estimate.burstiness,
            selfish=view.local.selfish,
            local_is_open=view.local.working,
        )
        return Steering(plan, dict(relays), service.estimate.limit)

    def _relay_address(self, name: str) -> HostPort:
        override = self._site.config.peers.get(name)
        return (override and override.relay_address) or _parse_address(self._site.payloads[name].relay_address)


def _target(service: ServiceControl, name: str, round_trip_ms: float) -> Target:
    state = service.state_at(name)
    report = state.report
    return Target(
        rtt_ms=round_trip_ms,
        price_ms=report.price,
        load=report.load,
        model=report.model,
        in_flight=state.in_flight,
        # A record's age leaves out its time on the wire.
        reported_at_ms=service.contacts[name].written_at_ms - round_trip_ms / 2,
        limited=state.ramping or report.foreign_cap is not None or name in service.counters.ejected,
    )
