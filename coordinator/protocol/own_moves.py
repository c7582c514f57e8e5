"""The changes that a site makes to its row by itself, outside any exchange with a peer.

The *row* is the share of the site's requests that it sends to each site. There are two kinds of change:

- *Repair* moves shares off servers that the site may no longer use, or that are over their cap on other sites' load.
- A *selfish* site takes no amendments from exchanges. Each round it moves towards its best response instead, the row
  that minimises the delay of its own requests (the paper's Section V). A cooperative site that must plan alone does
  the same, but towards the row that minimises everybody's delay.
"""

import heapq
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.model.best_response import best_response
from coordinator.model.costs import Cost
from coordinator.protocol.view import ClusterView

REPAIR_STEPS = 16  # a share that must move is placed in this many portions, each at the server that is then cheapest
CAP_TOLERANCE = 1.005  # a share may exceed its ceiling by this factor, so that noise does not rewrite the row
RESPONSE_CANDIDATES = 12  # best response considers this many of the cheapest servers, beside those in use
MIN_RESPONSE = 0.001  # a best response that moves less than this share of the row is ignored
# The part of the way to its best response that a site goes in one round.
FIRST_STEP_SIZE, MIN_STEP_SIZE, MAX_STEP_SIZE = 0.5, 0.05, 0.8
BISECTIONS = 40
EPSILON = 1e-9  # the rounding error of a share


class ServerOption(NamedTuple):
    """A server to which this site may send its own requests."""

    cost: Cost
    round_trip_ms: float
    others: float
    """The load that is not ours."""
    ceiling: float
    """The greatest share of our row that it may get."""


def server_options(view: ClusterView) -> dict[str, ServerOption]:
    """Return the usable servers. Loads are summed from rows, since a server's own report lags our changes."""
    local, max_share, shares = view.local, view.max_share, view.row.shares
    foreign = dict.fromkeys(view.usable, 0.0)  # the load that each peer gets from third sites
    for origin, peer in view.peers.items():
        for site, share in peer.report.shares.items():
            if site != origin and site in foreign:
                foreign[site] += peer.report.demand * share
    servers = {}
    for site, round_trip_ms in view.servers().items():
        own = local.demand * shares.get(site, 0.0)
        if site == view.name:
            servers[site] = ServerOption(local.model.cost, 0.0, max(0.0, view.load() - own), max_share)
            continue
        report, ceiling = view.peers[site].report, max_share
        if report.foreign_cap is not None and local.demand:
            # Over the cap, every origin gives way in proportion.
            fair = own * report.foreign_cap / (own + foreign[site]) if own else 0.0
            ceiling = min(max_share, max(report.foreign_cap - foreign[site], fair) / local.demand)
        others = foreign[site] + report.pinned + report.demand * report.shares.get(site, 0.0)
        # A difference in speed that is only noise is cancelled by adjusting the round trip.
        travel_ms = max(0.0, round_trip_ms + local.model.doubtful_ms(report.model))
        servers[site] = ServerOption(report.model.cost, travel_ms, others, ceiling)
    return servers


def needs_repair(view: ClusterView) -> bool:
    """Return whether the row names an unusable site or exceeds the replication bound, which cannot wait a round."""
    max_share, no_peers = view.max_share + EPSILON, not view.usable
    return any(
        share > max_share or not (view.may_use(site) or (no_peers and site == view.name))
        for site, share in view.row.shares.items()
    )


def needs_review(view: ClusterView) -> bool:
    """Return whether this round should revise the row: for best response, for lack of demand, or for a peer's cap."""
    elsewhere = [view.peers[site].report for site in view.row.shares if site in view.peers]
    if not view.local.demand:
        return bool(elsewhere)
    return view.plans_alone or any(report.foreign_cap is not None for report in elsewhere)


def repaired(
    shares: Mapping[str, float], servers: Mapping[str, ServerOption], demand: float, max_share: float
) -> dict[str, float]:
    """Return the row with its forbidden and excess shares moved to the cheapest servers that have room."""
    row = {}
    for site, share in shares.items():
        if server := servers.get(site):
            row[site] = share if share <= min(server.ceiling * CAP_TOLERANCE, max_share + EPSILON) else server.ceiling
    unplaced = 1 - sum(row.values())
    portion = unplaced / REPAIR_STEPS

    def rank(site: str) -> tuple[bool, float, str]:
        """Order servers by cost, the full ones last: a cap is exceeded only if requests could run nowhere else."""
        server, share = servers[site], row.get(site, 0.0)
        price_ms = server.cost.price(server.others + demand * (share + portion))
        return share >= server.ceiling - EPSILON, server.round_trip_ms + price_ms, site

    heap = sorted(rank(site) for site in servers) if unplaced > EPSILON else []
    while heap and unplaced > EPSILON:
        full, _, site = heapq.heappop(heap)
        share = row.get(site, 0.0)
        if (added := min(portion, unplaced, (max_share if full else servers[site].ceiling) - share)) > 0:
            row[site], unplaced = share + added, unplaced - added
            heapq.heappush(heap, rank(site))
    return row


def _water_fill(servers: Sequence[ServerOption], demand: float, most: float) -> Floats:
    """Divide `demand` so that travel plus price is the same at every server in use, which is best for everybody."""

    def flows_at(level_ms: float) -> Floats:
        loads = [server.cost.load_at(level_ms - server.round_trip_ms) - server.others for server in servers]
        clipped: Floats = np.clip(loads, 0.0, most)
        return clipped

    low_ms, high_ms = 0.0, 2 * max(each.round_trip_ms + each.cost.price(each.others + demand) for each in servers)
    for _ in range(BISECTIONS):
        middle_ms = (low_ms + high_ms) / 2
        low_ms, high_ms = (middle_ms, high_ms) if flows_at(middle_ms).sum() < demand else (low_ms, middle_ms)
    # An idle pool's price is flat, so its flow may jump between the two levels. Such servers share what is missing.
    below, above = flows_at(low_ms), flows_at(high_ms)
    flows: Floats = below + (above - below) * (demand - below.sum()) / max(
        float((above - below).sum()), EPSILON * demand
    )
    return flows


class DampedResponse:
    """Damped best-response dynamics.

    All sites that plan alone react at once to the same old reports, so full steps would oscillate. Each goes only part
    of the way, and halves its step size whenever its direction reverses.
    """

    def __init__(self) -> None:
        self._step_size = FIRST_STEP_SIZE
        self._last_step: dict[str, float] = {}

    def respond(self, view: ClusterView, servers: Mapping[str, ServerOption]) -> Mapping[str, float]:
        """Return the site's next row."""
        shares, demand = view.row.shares, view.local.demand

        def first_price(site: str) -> float:
            server = servers[site]
            return server.round_trip_ms + server.cost.price(server.others) if server.ceiling else math.inf

        cheapest = heapq.nsmallest(max(RESPONSE_CANDIDATES, view.local.replicas), servers, key=first_price)
        sites = list(dict.fromkeys((*shares, *cheapest)))
        options, most = [servers[site] for site in sites], demand * view.max_share
        if view.local.selfish:
            costs, round_trips, others, _ = zip(*options, strict=True)
            flows = best_response(costs, np.array(others), np.array(round_trips), demand, most=most)
        else:
            flows = _water_fill(options, demand, most)
        best = repaired(dict(zip(sites, (flows / demand).tolist(), strict=True)), servers, demand, view.max_share)
        step = {site: best.get(site, 0.0) - shares.get(site, 0.0) for site in {**shares, **best}}
        reverses = sum(change * self._last_step.get(site, 0.0) for site, change in step.items()) < 0
        resized = self._step_size / 2 if reverses else self._step_size * 1.5
        self._step_size = min(MAX_STEP_SIZE, max(MIN_STEP_SIZE, resized))
        self._last_step = step
        distance = sum(map(abs, step.values())) / 2
        if distance <= max(MIN_RESPONSE, view.local.noise / 2):
            # What is left is noise, unless it is the last of a share that should go altogether.
            return best if any(not best.get(site) for site in shares) else shares
        return {site: shares.get(site, 0.0) + self._step_size * change for site, change in step.items()}
