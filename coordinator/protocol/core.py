"""One site's part in MinE: measurements, reports, messages and the time go in; messages and a row come out."""

import math
import random

from coordinator.model.gap import origin_gap
from coordinator.protocol.exchange import Exchange
from coordinator.protocol.messages import (
    MAX_FIGURE,
    Agreement,
    Amendment,
    Busy,
    Inquiry,
    Message,
    Offer,
    Proposal,
    Receipt,
    Report,
    Send,
)
from coordinator.protocol.own_moves import Responder, needs_repair, needs_review, repaired, survey
from coordinator.protocol.view import ClusterView, Local

FULL = 0.99  # of a cap on foreign load


def round_ms(sites: int) -> float:
    """Longer in a large cluster, where reports take longer to spread."""
    return 500 * max(1.0, math.log2(sites) / 5)


class Coordinator:
    def __init__(self, name: str, epoch: int, local: Local, rng: random.Random, now_ms: float) -> None:
        self.view = ClusterView(name, epoch, local)
        self.exchange = Exchange(self.view, self._amend, rng)
        self._responder = Responder()
        self._rng = rng
        self._round_due_ms = now_ms + rng.uniform(0, round_ms(1))

    @property
    def deadline_ms(self) -> float:
        return min(self._round_due_ms, self.exchange.deadline_ms)

    def tick(self, now_ms: float) -> list[Send]:
        out = self.exchange.on_deadline(now_ms) if now_ms >= self.exchange.deadline_ms else []
        if now_ms >= self._round_due_ms:
            length_ms = round_ms(len(self.view.peers) + 1)
            self._round_due_ms = now_ms + length_ms * self._rng.uniform(0.9, 1.1)
            self.view.inflows.expire(now_ms)
            if needs_review(self.view):
                self._revise_row(now_ms, respond=self.view.local.selfish)
            out += self.exchange.start_round(now_ms, length_ms)
        return out

    def repair(self, now_ms: float) -> None:
        """To be called after the view has changed: a site that loses a peer moves that share at once."""
        if needs_repair(self.view):
            self._revise_row(now_ms, respond=False)

    def receive(self, sender: str, message: Message, now_ms: float) -> list[Send]:
        """`sender` is one of the view's peers."""
        match message:
            case Inquiry():
                return self.exchange.on_inquiry(sender, message)
            case Offer():
                return self.exchange.on_offer(sender, message, now_ms)
            case Proposal():
                return self.exchange.on_proposal(sender, message, now_ms)
            case Busy():
                return self.exchange.on_busy(sender, message, now_ms)
            case Agreement():
                return self.exchange.on_agreement(sender, message, now_ms)
            case Amendment():
                is_party = message.origin == self.view.name and sender in (message.source, message.target)
                return self._amend(message, now_ms) if is_party else []
            case Receipt():
                self.view.inflows.confirm(sender, message, now_ms)
                return []

    def report(self) -> Report:
        view = self.view
        local, stake, load = view.local, view.own_flow(view.name), view.load()
        cost, shares = local.model.cost, view.row.shares
        travel = sum(local.demand * share * view.usable.get(site, 0.0) for site, share in shares.items())
        return Report(
            epoch=stake.epoch,
            version=stake.version,
            demand=stake.demand,
            noise=stake.noise,
            most=stake.most,
            shares=dict(shares),
            round_trips=view.reported_round_trips(),
            model=local.model,
            accepting=local.accepting,
            pinned=local.pinned,
            foreign_cap=local.foreign_cap,
            load=load,
            price=min(MAX_FIGURE, cost.price(load)),
            slope=min(MAX_FIGURE, cost.slope(load)),
            cost_term=min(MAX_FIGURE, cost.cost(load) + travel),
            gap_term=min(MAX_FIGURE, self._gap_term(cost.price(load))),
        )

    def _gap_term(self, own_price: float) -> float:
        view = self.view
        demand, shares = view.local.demand, view.row.shares
        flows, prices, round_trips = [], [], []
        for site, round_trip_ms in view.servers().items():
            report = view.peers[site].report if site != view.name else None
            # A server at its cap is cheap, but not to be had. It is no alternative, and what it holds cannot gain.
            if report is None or not _at_cap(site, report):
                flows.append(demand * shares.get(site, 0.0))
                prices.append(report.price if report else own_price)
                round_trips.append(round_trip_ms)
        return origin_gap(flows, prices, round_trips, most=demand * view.most)

    def _amend(self, amendment: Amendment, now_ms: float) -> list[Send]:
        view = self.view
        refused = view.local.selfish or not view.may_use(amendment.target)
        if not refused:
            view.row.amend(amendment, view.most, now_ms)
        return [
            Send(server, Receipt(amendment.id, view.own_flow(server), refused and server == amendment.target))
            for server in (amendment.source, amendment.target)
            if server in view.peers
        ]

    def _revise_row(self, now_ms: float, respond: bool) -> None:
        view = self.view
        servers, demand = survey(view), view.local.demand
        # Without demand no exchange would ever move the row, so it starts afresh.
        shares = view.row.shares if demand else {view.name: 1.0}
        view.row.replace(repaired(shares, servers, demand, view.most), now_ms)
        if respond and demand:
            view.row.replace(self._responder.respond(view, servers), now_ms)


def _at_cap(site: str, report: Report) -> bool:
    foreign = report.load - report.pinned - report.demand * report.shares.get(site, 0.0)
    return report.foreign_cap is not None and foreign >= FULL * report.foreign_cap
