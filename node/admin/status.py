"""The site's part of `GET /status`: the cluster as gossip shows it."""

from coordinator.model.gap import relative_gap
from coordinator.protocol.messages import Report
from node.admin.explain import reason_for_peer, reason_for_self
from node.admin.schema import ExchangeStatus, MemberStatus
from node.control.site import Site
from node.peer.codec import GossipPayload

MS_PER_S = 1000


def gap_of(site: Site, own: Report) -> float:
    """The cluster's optimality gap, relative to its cost."""
    reports = [own, *(peer.report for peer in site.view.peers.values())]
    return relative_gap(sum(report.gap_term for report in reports), sum(report.cost_term for report in reports))


def cluster_latency_of(site: Site, own: GossipPayload) -> float | None:
    payloads = [own, *(site.payloads[name] for name in site.view.peers)]
    seen = [(b.report.demand + b.report.pinned, b.latency_ms) for b in payloads if b.latency_ms is not None]
    demand = sum(demand for demand, _ in seen)
    return sum(demand * latency_ms for demand, latency_ms in seen) / demand if demand else None


def members_of(site: Site, own: GossipPayload) -> list[MemberStatus]:
    me = site.gossip.identity.record
    members = [_member(me.name, me.address, own, reason_for_self(site))]
    for name, member in site.gossip.members.table.items():
        entry = _member(name, member.record.address, site.payloads[name], reason_for_peer(site, name, own.report))
        peer = site.view.peers.get(name)
        entry["state"], entry["rtt_ms"] = member.state, peer.round_trip_ms if peer else None
        if not member.living:  # its last report is history
            entry.update({"demand": None, "load": None, "use": None, "price_ms": None, "latency_ms": None})
            entry["fractions"] = {}
        members.append(entry)
    return sorted(members, key=lambda entry: entry["name"])


def exchanges_of(site: Site, now_ms: float) -> list[ExchangeStatus]:
    return [
        ExchangeStatus(
            age_s=(now_ms - at_ms) / MS_PER_S,
            partner=partner,
            moved=agreement.moved * MS_PER_S,
            gain=agreement.gain,
            origins=[amendment.origin for amendment in agreement.amendments],
        )
        for at_ms, partner, agreement in site.coordinator.exchange.concluded
    ]


def _member(name: str, address: str, payload: GossipPayload, reason: str) -> MemberStatus:
    report, model = payload.report, payload.report.model
    return MemberStatus(
        name=name,
        state="alive",
        rtt_ms=0.0,
        peer_address=address,
        strategy="cooperative" if report.most else "selfish",
        draining=payload.draining,
        demand=(report.demand + report.pinned) * MS_PER_S,
        load=report.load * MS_PER_S,
        capacity=model.capacity * MS_PER_S if payload.measured else None,
        use=report.load / model.capacity,
        price_ms=report.price,
        service_ms=model.alone_ms if payload.measured else None,
        concurrency=model.curve.concurrency,
        latency_ms=payload.latency_ms,
        fractions=report.shares,
        round_trips_ms=report.round_trips,
        reason=reason,
    )
