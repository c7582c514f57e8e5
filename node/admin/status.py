"""One service's part of `GET /status`: its figures here, and the cluster as gossip shows it."""

from collections.abc import Iterable

from coordinator.estimation.counters import Counters
from coordinator.model.gap import relative_gap
from coordinator.protocol.messages import Report
from node.admin.explain import reason_for_peer, reason_for_self, why_not_ready
from node.admin.schema import ExchangeStatus, MemberStatus, ServiceStatus
from node.control.service import ServiceControl
from node.control.site import ControlPlane
from node.peer.codec import SERVES, ServiceState

MS_PER_S = 1000


def status_of(
    site: ControlPlane,
    service: ServiceControl,
    *,
    peers: Iterable[str],
    counters: Counters,
    actual_fractions: dict[str, float],
    warnings: list[str],
    now_ms: float,
) -> ServiceStatus:
    """`peers` are the members to list beside this site."""
    config, own, estimate = service.config, service.state(), service.estimate
    return ServiceStatus(
        hosted=service.is_hosted,
        routing=config.routing,
        relief=config.routing == "fractions" and config.relief,
        ready=why_not_ready(service) is None,
        draining=own.draining,
        fractions=own.report.shares,
        actual_fractions=actual_fractions,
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
        exchanges=_exchanges(service, now_ms),
        exchange_counts=dict(service.coordinator.exchange.outcomes),
        warnings=warnings,
    )


def gap_of(service: ServiceControl, own: Report) -> float:
    """The cluster's optimality gap, relative to its cost."""
    reports = [own, *(peer.report for peer in service.view.peers.values())]
    return relative_gap(sum(report.gap_term for report in reports), sum(report.cost_term for report in reports))


def cluster_latency_of(service: ServiceControl, own: ServiceState) -> float | None:
    states = [own, *(contact.state for contact in service.contacts.values() if contact.state)]
    seen = [(b.report.demand + b.report.pinned, b.latency_ms) for b in states if b.latency_ms is not None]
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
            hosted = bool(
                contact.terms & SERVES or (contact.state and (contact.state.report.accepting or contact.state.measured))
            )
            entry = _member(name, member.record.address, service.state_at(name), hosted, reason)
        else:  # its last report is history, or of another service
            entry = _member(name, member.record.address, site.payloads[name].default, False, reason)
            entry.update({"demand": None, "load": None, "latency_ms": None, "fractions": {}})
        link = site.default.contacts.get(name)
        entry["state"], entry["rtt_ms"] = member.state, link.round_trip_ms if link else None
        members.append(entry)
    return sorted(members, key=lambda entry: entry["name"])


def _exchanges(service: ServiceControl, now_ms: float) -> list[ExchangeStatus]:
    return [
        ExchangeStatus(
            age_s=(now_ms - at_ms) / MS_PER_S,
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
        strategy="cooperative" if report.most else "selfish",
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
