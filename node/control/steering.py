"""The snapshot of a site's control plane that its data plane routes by."""

from functools import lru_cache

from coordinator.protocol.messages import MAX_SITES
from coordinator.routing.plan import Plan, Target
from node.config.fields import HostPort
from node.control.site import Site
from node.dataplane.contract import Steering

_parse_address = lru_cache(maxsize=MAX_SITES)(HostPort.parse)


class PlanBuilder:
    """Makes the snapshots of one site. Only the entries of peers that have changed are made anew."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._targets: dict[str, Target] = {}
        self._relays: dict[str, HostPort] = {}

    def steering(self, now_ms: float) -> Steering:
        site, view = self._site, self._site.view
        for name in site.take_changed_peers():
            peer = view.peers.get(name)
            if peer and peer.report.accepting and peer.round_trip_ms is not None and site.may_relay_to(name):
                self._targets[name] = self._target(name, peer.round_trip_ms)
                self._relays[name] = self._relay_address(name)
            elif name in self._targets:
                del self._targets[name], self._relays[name]
        targets = dict(self._targets)
        model, load = view.local.model, view.load()
        targets[view.name] = Target(
            rtt_ms=0.0,
            price_ms=model.cost.price(load),
            load=load,
            model=model,
            present=site.counters.in_service + site.counters.queued,
            reported_at_ms=now_ms,
            limited=site.counters.health < 1 or not view.local.working,
        )
        plan = Plan(
            site=view.name,
            fractions=view.row.shares,
            targets=targets,
            demand=view.local.demand,
            burstiness=site.estimate.burstiness,
            selfish=view.local.selfish,
        )
        return Steering(plan, dict(self._relays), site.estimate.limit)

    def _target(self, name: str, round_trip_ms: float) -> Target:
        payload = self._site.payloads[name]
        report = payload.report
        return Target(
            rtt_ms=round_trip_ms,
            price_ms=report.price,
            load=report.load,
            model=report.model,
            present=payload.present,
            # A record's age leaves out its time on the wire.
            reported_at_ms=self._site.gossip.members.table[name].written_at_ms - round_trip_ms / 2,
            limited=payload.ramping or report.foreign_cap is not None or name in self._site.counters.blamed,
        )

    def _relay_address(self, name: str) -> HostPort:
        override = self._site.config.peers.get(name)
        return (override and override.relay_address) or _parse_address(self._site.payloads[name].relay_address)
