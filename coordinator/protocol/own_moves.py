"""The changes that a site makes to its row by itself: leaving servers that it may not use, and best response."""

import heapq
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from coordinator.model.best_response import best_response
from coordinator.model.costs import Cost
from coordinator.protocol.view import ClusterView

PORTIONS = 16  # a homeless share is placed in this many steps
CAP_TOLERANCE = 1.005
RESPONSE_CANDIDATES = 12  # the cheapest servers that best response considers, beside those in use
LEAST_RESPONSE = 0.001  # of the row
EPSILON = 1e-9


class ServerOption(NamedTuple):
    """A server as one origin sees it."""

    cost: Cost
    round_trip_ms: float
    others: float
    """Everybody else's load."""
    ceiling: float
    """The greatest share of the row that it may get."""


def survey(view: ClusterView) -> dict[str, ServerOption]:
    """The usable servers. Loads are summed from rows, because a server's own report lags our latest changes."""
    local, most, shares = view.local, view.most, view.row.shares
    foreign = dict.fromkeys(view.usable, 0.0)
    for origin, peer in view.peers.items():
        for site, share in peer.report.shares.items():
            if site != origin and site in foreign:
                foreign[site] += peer.report.demand * share
    servers = {}
    for site, round_trip_ms in view.servers().items():
        mine = local.demand * shares.get(site, 0.0)
        if site == view.name:
            servers[site] = ServerOption(local.model.cost, 0.0, max(0.0, view.load() - mine), most)
            continue
        report, ceiling = view.peers[site].report, most
        if report.foreign_cap is not None and local.demand:
            # Over the cap, every origin gives way in proportion.
            fair = mine * report.foreign_cap / (mine + foreign[site]) if mine else 0.0
            ceiling = min(most, max(report.foreign_cap - foreign[site], fair) / local.demand)
        others = foreign[site] + report.pinned + report.demand * report.shares.get(site, 0.0)
        way_ms = max(0.0, round_trip_ms + local.model.doubtful_ms(report.model))
        servers[site] = ServerOption(report.model.cost, way_ms, others, ceiling)
    return servers


def needs_repair(view: ClusterView) -> bool:
    """A quick test for what cannot wait for the next round."""
    most, stranded = view.most + EPSILON, not view.usable
    return any(
        share > most or not (view.may_use(site) or (stranded and site == view.name))
        for site, share in view.row.shares.items()
    )


def needs_review(view: ClusterView) -> bool:
    """Whether a round has more to do than exchanges: best response, a row without demand, or a cap to keep to."""
    elsewhere = [view.peers[site].report for site in view.row.shares if site in view.peers]
    if not view.local.demand:
        return bool(elsewhere)
    return view.local.selfish or any(report.foreign_cap is not None for report in elsewhere)


def repaired(
    shares: Mapping[str, float], servers: Mapping[str, ServerOption], demand: float, most: float
) -> dict[str, float]:
    """The row with whatever may not stay where it is moved to the cheapest servers that have room."""
    row = {}
    for site, share in shares.items():
        if server := servers.get(site):
            row[site] = share if share <= min(server.ceiling * CAP_TOLERANCE, most + EPSILON) else server.ceiling
    homeless = 1 - sum(row.values())
    portion = homeless / PORTIONS

    def offer(site: str) -> tuple[bool, float, str]:
        """Caps give way only when the requests could otherwise run nowhere."""
        server, share = servers[site], row.get(site, 0.0)
        price_ms = server.cost.price(server.others + demand * (share + portion))
        return share >= server.ceiling - EPSILON, server.round_trip_ms + price_ms, site

    offers = sorted(offer(site) for site in servers) if homeless > EPSILON else []
    while offers and homeless > EPSILON:
        full, _, site = heapq.heappop(offers)
        share = row.get(site, 0.0)
        if (added := min(portion, homeless, (most if full else servers[site].ceiling) - share)) > 0:
            row[site], homeless = share + added, homeless - added
            heapq.heappush(offers, offer(site))
    return row


class Responder:
    """Selfish play. All sites respond at once to old reports, so each goes only part of the way, and less after a
    reversal."""

    def __init__(self) -> None:
        self._stride = 0.5
        self._last_step: dict[str, float] = {}

    def respond(self, view: ClusterView, servers: Mapping[str, ServerOption]) -> Mapping[str, float]:
        shares, demand = view.row.shares, view.local.demand

        def first_price(site: str) -> float:
            server = servers[site]
            return server.round_trip_ms + server.cost.price(server.others) if server.ceiling else math.inf

        cheapest = heapq.nsmallest(max(RESPONSE_CANDIDATES, view.local.replicas), servers, key=first_price)
        sites = list(dict.fromkeys((*shares, *cheapest)))
        costs, round_trips, others, _ = zip(*(servers[site] for site in sites), strict=True)
        flows = best_response(costs, np.array(others), np.array(round_trips), demand, most=demand * view.most)
        best = repaired(dict(zip(sites, (flows / demand).tolist(), strict=True)), servers, demand, view.most)
        step = {site: best.get(site, 0.0) - shares.get(site, 0.0) for site in {**shares, **best}}
        reverses = sum(change * self._last_step.get(site, 0.0) for site, change in step.items()) < 0
        self._stride = max(0.05, self._stride / 2) if reverses else min(0.8, self._stride * 1.5)
        self._last_step = step
        distance = sum(map(abs, step.values())) / 2
        if distance <= max(LEAST_RESPONSE, view.local.noise / 2):
            # What is left is noise, unless it is the last of a share that should go altogether.
            return best if any(not best.get(site) for site in shares) else shares
        return {site: shares.get(site, 0.0) + self._stride * change for site, change in step.items()}
