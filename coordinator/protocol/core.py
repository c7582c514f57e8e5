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
from coordinator.protocol.outlook import Local, Outlook
from coordinator.protocol.own_moves import Responder, needs_repair, needs_review, repaired, survey

FULL = 0.99  # of a cap on foreign load


def round_ms(sites: int) -> float:
    """Longer in a large cluster, where reports take longer to spread."""
    return 500 * max(1.0, math.log2(sites) / 5)


class Coordinator:
    def __init__(self, name: str, epoch: int, local: Local, rng: random.Random, now_ms: float) -> None:
        self.outlook = Outlook(name, epoch, local)
        self.exchange = Exchange(self.outlook, self._amend, rng)
        self._responder = Responder()
        self._rng = rng
        self._round_due_ms = now_ms + rng.uniform(0, round_ms(1))

    @property
    def deadline_ms(self) -> float:
        return min(self._round_due_ms, self.exchange.deadline_ms)

    def tick(self, now_ms: float) -> list[Send]:
        out = self.exchange.on_deadline(now_ms) if now_ms >= self.exchange.deadline_ms else []
        if now_ms >= self._round_due_ms:
            length_ms = round_ms(len(self.outlook.peers) + 1)
            self._round_due_ms = now_ms + length_ms * self._rng.uniform(0.9, 1.1)
            self.outlook.inflows.expire(now_ms)
            if needs_review(self.outlook):
                self._revise_row(now_ms, respond=self.outlook.local.selfish)
            out += self.exchange.start_round(now_ms, length_ms)
        return out

    def repair(self, now_ms: float) -> None:
        """To be called after the outlook has changed: a site that loses a peer moves that share at once."""
        if needs_repair(self.outlook):
            self._revise_row(now_ms, respond=False)

    def receive(self, sender: str, message: Message, now_ms: float) -> list[Send]:
        """`sender` is one of the outlook's peers."""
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
                is_party = message.origin == self.outlook.name and sender in (message.source, message.target)
                return self._amend(message, now_ms) if is_party else []
            case Receipt():
                self.outlook.inflows.confirm(sender, message, now_ms)
                return []

    def report(self) -> Report:
        outlook = self.outlook
        local, stake, load = outlook.local, outlook.own_stake(outlook.name), outlook.load()
        cost, shares = local.model.cost, outlook.row.shares
        travel = sum(local.demand * share * outlook.usable.get(site, 0.0) for site, share in shares.items())
        return Report(
            epoch=stake.epoch,
            version=stake.version,
            demand=stake.demand,
            noise=stake.noise,
            most=stake.most,
            shares=dict(shares),
            round_trips=outlook.reported_round_trips(),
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
        outlook = self.outlook
        demand, shares = outlook.local.demand, outlook.row.shares
        flows, prices, round_trips = [], [], []
        for site, round_trip_ms in outlook.servers().items():
            report = outlook.peers[site].report if site != outlook.name else None
            # A server at its cap is cheap, but not to be had. It is no alternative, and what it holds cannot gain.
            if report is None or not _at_cap(site, report):
                flows.append(demand * shares.get(site, 0.0))
                prices.append(report.price if report else own_price)
                round_trips.append(round_trip_ms)
        return origin_gap(flows, prices, round_trips, most=demand * outlook.most)

    def _amend(self, amendment: Amendment, now_ms: float) -> list[Send]:
        outlook = self.outlook
        refused = outlook.local.selfish or not outlook.may_use(amendment.target)
        if not refused:
            outlook.row.amend(amendment, outlook.most, now_ms)
        return [
            Send(server, Receipt(amendment.id, outlook.own_stake(server), refused and server == amendment.target))
            for server in (amendment.source, amendment.target)
            if server in outlook.peers
        ]

    def _revise_row(self, now_ms: float, respond: bool) -> None:
        outlook = self.outlook
        servers, demand = survey(outlook), outlook.local.demand
        # Without demand no exchange would ever move the row, so it starts afresh.
        shares = outlook.row.shares if demand else {outlook.name: 1.0}
        outlook.row.replace(repaired(shares, servers, demand, outlook.most), now_ms)
        if respond and demand:
            outlook.row.replace(self._responder.respond(outlook, servers), now_ms)


def _at_cap(site: str, report: Report) -> bool:
    foreign = report.load - report.pinned - report.demand * report.shares.get(site, 0.0)
    return report.foreign_cap is not None and foreign >= FULL * report.foreign_cap
