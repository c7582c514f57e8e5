"""Builds one service's part of `GET /status`: its figures at this site, and the other sites as gossip reports them.

The `Observer` calls this, and `schema.py` defines the keys. The control plane's rates are per millisecond, and are
converted to per second here.
"""

from collections.abc import Iterable

from coordinator.model.gap import relative_gap
from coordinator.protocol.messages import Report
from node.admin.explain import reason_for_peer, reason_for_self, warnings_of, why_not_ready
from node.admin.schema import ExchangeStatus, MemberStatus, ServiceStatus
from node.control.service import ServiceControl
from node.control.site import ControlPlane
from node.dataplane.contract import DataPlane
from node.peer.codec import SERVES, ServiceState
from node.process.clock import now_ms

MS_PER_S = 1000


def status_of(
    site: ControlPlane, plane: DataPlane, service: ServiceControl, peers: Iterable[str], actual: dict[str, float]
) -> ServiceStatus:
    """`peers` are the members to list beside this site, and `actual` the shares of requests really sent lately."""
    config, own, estimate = service.config, service.state(), service.estimate
    counters = plane.read(service.name)
    return ServiceStatus(
        hosted=service.is_hosted,
        routing=config.routing,
        relief=config.routing == "fractions" and config.relief,
        ready=why_not_ready(service) is None,
        draining=own.draining,
        fractions=own.report.shares,
        actual_fractions=actual,
        members=_members(site, service, own, peers),
        gap=gap_of(service, own.report),
        in_flight=counters.open_requests,
        in_service=counters.in_service,
        queued=counters.queued,
        concurrency=estimate.curve.concurrency,
        batching=estimate.curve.batching,
        limit=estimate.limit,
        blamed=service.ejected,
        concurrency_source="configured" if config.backend.concurrency else "learnt" if estimate.settled else "learning",
        backend_health=counters.health,
        exchanges=_exchanges(service),
        exchange_counts=dict(service.coordinator.exchange.outcomes),
        warnings=[*warnings_of(service), *plane.warnings(service.name)],
    )


def gap_of(service: ServiceControl, own: Report) -> float:
    """The optimality gap: a bound on how far the cluster's total delay is above the optimum, relative to that delay."""
    reports = [own, *(peer.report for peer in service.view.peers.values())]
    return relative_gap(sum(report.gap_term for report in reports), sum(report.cost_term for report in reports))


def cluster_latency_of(service: ServiceControl, own: ServiceState) -> float | None:
    """The mean latency of all sites' users, weighted by each site's demand."""
    states = [own, *(contact.state for contact in service.contacts.values() if contact.state)]
    seen = [
        (each.report.demand + each.report.pinned, each.latency_ms) for each in states if each.latency_ms is not None
    ]
    demand = sum(demand for demand, _ in seen)
    return sum(demand * latency_ms for demand, latency_ms in seen) / demand if demand else None


def _members(
    site: ControlPlane, service: ServiceControl, own: ServiceState, peers: Iterable[str]
) -> list[MemberStatus]:
    me, table = site.gossip.identity.record, site.gossip.members.table
    members = [_member(me.name, me.address, own, service.is_hosted, reason_for_self(service))]
    for name in filter(table.__contains__, peers):
        member, contact = table[name], service.contacts.get(name)
        reason = reason_for_peer(site, service, name, own.report)
        if contact:
            # A peer that refuses this site's requests may still host the service for others.
            state = service.state_at(name)
            hosted = bool(contact.permissions & SERVES or state.report.accepting or state.measured)
            entry = _member(name, member.record.address, state, hosted, reason)
        else:  # the peer is gone, or lacks this service, so the traffic in its last report does not apply
            entry = _member(name, member.record.address, site.payloads[name].default, False, reason)
            entry.update({"demand": None, "load": None, "latency_ms": None, "fractions": {}})
        link = site.default.contacts.get(name)
        entry["state"], entry["rtt_ms"] = member.state, link.round_trip_ms if link else None
        members.append(entry)
    return sorted(members, key=lambda entry: entry["name"])


def _exchanges(service: ServiceControl) -> list[ExchangeStatus]:
    return [
        ExchangeStatus(
            age_s=(now_ms() - at_ms) / MS_PER_S,
            partner=partner,
            moved=agreement.moved * MS_PER_S,
            gain=agreement.gain,
            origins=[amendment.origin for amendment in agreement.amendments],
        )
        for at_ms, partner, agreement in service.coordinator.exchange.concluded
    ]


def _member(name: str, address: str, state: ServiceState, hosted: bool, reason: str) -> MemberStatus:
    report, model = state.report, state.report.model
    measured = hosted and state.measured
    return MemberStatus(
        name=name,
        state="alive",
        rtt_ms=0.0,
        peer_address=address,
        # A selfish site lets no other site move its requests, which its report says with `most` = 0.
        strategy="cooperative" if report.most or report.plans_alone else "selfish",
        draining=state.draining,
        demand=(report.demand + report.pinned) * MS_PER_S,
        load=report.load * MS_PER_S,
        capacity=model.capacity * MS_PER_S if measured else None,
        use=report.load / model.capacity if hosted else None,
        price_ms=report.price if hosted else None,
        service_ms=model.alone_ms if measured else None,
        concurrency=model.curve.concurrency,
        latency_ms=state.latency_ms,
        fractions=report.shares,
        round_trips_ms=report.round_trips,
        reason=reason,
    )
