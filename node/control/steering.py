"""Builds the `Steering` snapshots by which the data plane routes, from the state of each service's control.

The daemon asks for them after each reading of the data plane, and whenever a service's row may have changed. The *row*
holds the relay fractions: the share of this site's requests that is planned to run at each site. A service is *asleep*
while no site has requests for it, and then gets few snapshots, with few peers in each.
"""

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

# The data plane keeps a connection pool for each peer in a plan. So the plan of a service that is asleep names only the
# sites in its row, and this many of the nearest peers.
PEERS_WHILE_ASLEEP = 4
_parse_address = lru_cache(maxsize=MAX_SITES)(HostPort.parse)
_Peers = tuple[dict[str, Target], dict[str, HostPort]]
"""The routing target and the relay address of each usable peer."""


class PlanBuilder:
    """Makes one site's snapshots. It caches each peer's entry, and rebuilds only those that have changed."""

    def __init__(self, site: ControlPlane) -> None:
        self._site = site
        # Weak keys, so that a service which a reload removes is forgotten.
        self._peers: WeakKeyDictionary[ServiceControl, _Peers] = WeakKeyDictionary()
        self._steered_version: WeakKeyDictionary[ServiceControl, int] = WeakKeyDictionary()

    def after_reading(self, now_ms: float) -> Iterator[tuple[str, Steering]]:
        """Yield a snapshot for each awake service that was just read, and each sleeping one that is new or outdated."""
        read = self._site.services.last_read
        for name, service in self._site.services.items():
            is_new = service not in self._steered_version
            if (name in read and (service.awake or is_new)) or service.peers_changed_while_asleep:
                yield name, self._steering(service, now_ms)

    def for_new_rows(self, now_ms: float) -> Iterator[tuple[str, Steering]]:
        """Yield a snapshot for each service whose row has changed since its last one.

        Sleeping services count too: one without backends here is ready as soon as its row names a peer.
        """
        for service in self._site.services.values():
            if self._steered_version.get(service) != service.view.row.version:
                yield service.name, self._steering(service, now_ms)

    def _steering(self, service: ServiceControl, now_ms: float) -> Steering:
        view, counters = service.view, service.counters
        self._steered_version[service] = view.row.version
        known, relays = self._peers.setdefault(service, ({}, {}))
        for name in service.take_changed_peers():
            peer = view.peers.get(name)
            if peer and peer.report.accepting and peer.round_trip_ms is not None and service.may_relay_to(name):
                known[name], relays[name] = _target(service, name, peer.round_trip_ms), self._relay_address(name)
            elif name in known:
                del known[name], relays[name]
        if not service.awake:
            nearest = heapq.nsmallest(PEERS_WHILE_ASLEEP, known, key=lambda name: known[name].travel_ms)
            known = {name: known[name] for name in (*nearest, *view.row.shares) if name in known}
            relays = {name: relays[name] for name in known}
        model, load = view.local.model, view.load()
        local = Target(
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
            targets={**known, view.name: local},
            demand=view.local.demand,
            burstiness=service.estimate.burstiness,
            noise=service.estimate.noise if service.estimate.service_ms else 1.0,
            selfish=view.local.selfish,
            local_is_open=view.local.working,
            is_lagging=service.is_lagging,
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
        surcharge_ms=service.view.peers[name].surcharge_ms,
        excess_ms=service.excess_travel_ms.get(name, 0.0),
    )
