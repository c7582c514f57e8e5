"""One site's part in MinE, for one service. MinE lowers the cluster's total delay by exchanges between pairs of sites.

The `Coordinator` does no I/O. The control plane (`node/control`) keeps its `view` up to date and passes in messages and
the time. Out come messages to send, a report to gossip, and the site's *row*: the share of its requests that should run
at each site. Once a round, it revises the row by itself if it must (`own_moves.py`) and starts an exchange
(`exchange.py`).
"""

import math
import random

from coordinator.model.gap import origin_gap
from coordinator.protocol.exchange import Exchange
from coordinator.protocol.messages import MAX_FIGURE, Amendment, Message, Receipt, Report, Send
from coordinator.protocol.own_moves import DampedResponse, needs_repair, needs_review, repaired, server_options
from coordinator.protocol.view import ClusterView, LocalState

AT_CAP_SHARE = 0.99  # a server counts as full at this share of its cap on other sites' load


def round_ms(sites: int) -> float:
    """Return the length of a round: 500 ms up to 32 sites, and more beyond, where reports take longer to spread."""
    return 500 * max(1.0, math.log2(sites) / 5)


class Coordinator:
    """Runs the rounds, and dispatches peer messages. `epoch` tells this run of the site from its earlier ones."""

    def __init__(self, name: str, epoch: int, local: LocalState, rng: random.Random, now_ms: float) -> None:
        self.view = ClusterView(name, epoch, local)
        self.exchange = Exchange(self.view, self._amend, rng)
        self._response = DampedResponse()
        self._rng = rng
        self._round_due_ms = now_ms + rng.uniform(0, round_ms(1))

    @property
    def deadline_ms(self) -> float:
        """When `tick` is next due."""
        return min(self._round_due_ms, self.exchange.deadline_ms)

    def tick(self, now_ms: float) -> list[Send]:
        out = self.exchange.on_deadline(now_ms) if now_ms >= self.exchange.deadline_ms else []
        if now_ms >= self._round_due_ms:
            length_ms = round_ms(len(self.view.peers) + 1)
            self._round_due_ms = now_ms + length_ms * self._rng.uniform(0.9, 1.1)
            self.view.inflows.expire(now_ms)
            if needs_review(self.view):
                self._revise_row(now_ms, respond=self.view.plans_alone)
            out += self.exchange.start_round(now_ms, length_ms)
        return out

    def repair(self, now_ms: float) -> None:
        """Move shares off sites that have become unusable. Call this after every change to the view."""
        if needs_repair(self.view):
            self._revise_row(now_ms, respond=False)

    def receive(self, sender: str, message: Message, now_ms: float) -> list[Send]:
        """Handle a message, and return the messages to send. `sender` must be one of the view's peers."""
        match message:
            case Amendment():
                is_party = message.origin == self.view.name and sender in (message.source, message.target)
                return self._amend(message, now_ms) if is_party else []
            case Receipt():
                self.view.inflows.confirm(sender, message, now_ms)
                return []
        return self.exchange.receive(sender, message, now_ms)

    def report(self) -> Report:
        """Return the report that this site gossips."""
        view = self.view
        local, flow, load = view.local, view.own_flow(view.name), view.load()
        cost, shares = local.model.cost, view.row.shares
        travel = sum(local.demand * share * view.usable.get(site, 0.0) for site, share in shares.items())
        return Report(
            epoch=flow.epoch,
            version=flow.version,
            demand=flow.demand,
            noise=flow.noise,
            most=flow.most,
            shares=dict(shares),
            round_trips=view.reported_round_trips(),
            model=local.model,
            accepting=local.accepting,
            pinned=local.pinned,
            foreign_cap=local.foreign_cap,
            load=load,
            price=min(MAX_FIGURE, cost.price(load)),
            slope=min(MAX_FIGURE, max(0.0, cost.slope(load))),  # rounding can make a flat price seem to fall
            cost_term=min(MAX_FIGURE, cost.cost(load) + travel),
            gap_term=min(MAX_FIGURE, self._gap_term(cost.price(load))),
            penalty_ms=local.penalty_ms,
            surcharges=view.reported_surcharges(),
            plans_alone=view.plans_alone and not local.selfish,
        )

    def _gap_term(self, own_price: float) -> float:
        """Return our term of the optimality gap: what our requests would save at the cheapest of the current prices."""
        view = self.view
        demand, shares = view.local.demand, view.row.shares
        flows, prices, round_trips = [], [], []
        for site, round_trip_ms in view.servers().items():
            report = view.peers[site].report if site != view.name else None
            # A server at its cap may be cheap, but can take no more. Both it and our flow to it are left out.
            if report is None or not _at_cap(site, report):
                flows.append(demand * shares.get(site, 0.0))
                prices.append(report.price if report else own_price)
                round_trips.append(round_trip_ms)
        return origin_gap(flows, prices, round_trips, max_flow=demand * view.max_share)

    def _amend(self, amendment: Amendment, now_ms: float) -> list[Send]:
        """Apply an amendment to our row if we can, and return a receipt for each of its two servers."""
        view = self.view
        refused = view.plans_alone or not view.may_use(amendment.target)
        if not refused:
            view.row.amend(amendment, view.max_share, now_ms)
        return [
            Send(server, Receipt(amendment.id, view.own_flow(server), refused and server == amendment.target))
            for server in (amendment.source, amendment.target)
            if server in view.peers
        ]

    def _revise_row(self, now_ms: float, respond: bool) -> None:
        view = self.view
        servers, demand = server_options(view), view.local.demand
        # Without demand no exchange would ever move the row, so it returns to all local.
        shares = view.row.shares if demand else {view.name: 1.0}
        view.row.replace(repaired(shares, servers, demand, view.max_share), now_ms)
        if respond and demand:
            view.row.replace(self._response.respond(view, servers), now_ms)


def _at_cap(site: str, report: Report) -> bool:
    foreign = report.load - report.pinned - report.demand * report.shares.get(site, 0.0)
    return report.foreign_cap is not None and foreign >= AT_CAP_SHARE * report.foreign_cap
