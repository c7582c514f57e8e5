"""Chooses the peers that a site asks for an exchange of load in each round.

MinE (the paper's Algorithm 2) takes the partner with which an exchange would lower the total cost most. The exact
*gain* needs that partner's inflows and their round trips, so this module only estimates it from gossiped reports.
`exchange.py` then asks the best few for the exact figures.
"""

import heapq
import math
import random
from typing import NamedTuple

from coordinator.protocol.view import ClusterView

RANDOM_PARTNER_CHANCE = 0.25  # of also asking a random peer, in case the estimates overlook a gain
MIN_SAVING = 1e-4  # a smaller share of a price is within the rounding error of reports, which use 32-bit floats
BACKOFF_ROUNDS = 3.5  # a peer whose offer gained nothing is not asked again for this many rounds,
RETRY_GAIN_FACTOR = 10  # unless its estimated gain grows by this factor, as when demand jumps


class _Backoff(NamedTuple):
    until_ms: float
    retry_gain: float


class PartnerChooser:
    """Ranks peers by estimated gain, and backs off from those that had nothing to offer."""

    def __init__(self, view: ClusterView, rng: random.Random) -> None:
        self._view, self._rng = view, rng
        self._backoffs: dict[str, _Backoff] = {}

    def choose(self, count: int, now_ms: float, round_ms: float) -> list[str]:
        """Return up to `count` peers with the greatest estimated gain, and sometimes a random one as well."""
        peers, rng = self._view.peers, self._rng
        backoffs = self._backoffs = {name: each for name, each in self._backoffs.items() if each.until_ms > now_ms}
        candidates = [name for name, peer in peers.items() if peer.report.accepting and peer.round_trip_ms is not None]
        gains = _estimate_gains(self._view, candidates)
        # Many sites read the same reports. Without the jitter they would all turn to the same partner.
        ranked = {
            name: gain * rng.uniform(0.25, 1)
            for name, gain in gains.items()
            if name not in backoffs or gain > backoffs[name].retry_gain
        }
        chosen = heapq.nlargest(count, ranked, key=ranked.__getitem__)
        if candidates and rng.random() < RANDOM_PARTNER_CHANCE and (extra := rng.choice(candidates)) not in chosen:
            chosen.append(extra)
        for name in chosen:
            backoffs[name] = _Backoff(now_ms + BACKOFF_ROUNDS * round_ms, RETRY_GAIN_FACTOR * gains.get(name, 0.0))
        return chosen

    def end_backoff(self, name: str) -> None:
        """Lift the backoff that `choose` puts on every peer it returns, because this one did offer a gain."""
        self._backoffs.pop(name, None)


def _estimate_gains(view: ClusterView, candidates: list[str]) -> dict[str, float]:
    """Estimate, for each candidate, the gain of the best move of one flow between it and this site.

    Moving x of a flow gains about x · saving − x² · curvature / 2. The saving is the fall in price (marginal cost) plus
    round trip, and the curvature is the sum of the two prices' slopes. Gossip and our own probes give both round trips
    for any flow that could come here, and for our own flow that could leave. Every useful move has a receiver, so the
    sites together overlook none.
    """
    cost, load = view.local.model.cost, view.load()
    price, slope = cost.price(load), cost.slope(load)
    reports = {name: view.peers[name].report for name in candidates}
    gains: dict[str, float] = {}

    def consider(partner: str, flow: float, old_ms: float, new_ms: float) -> None:
        saving = old_ms - new_ms
        if flow > 0 and saving > MIN_SAVING * old_ms:
            curvature = slope + reports[partner].slope
            moved = min(flow, saving / curvature if curvature else math.inf)
            gains[partner] = max(gains.get(partner, 0.0), moved * (saving - curvature * moved / 2))

    # Other origins' flows that could come here.
    for origin, peer in view.peers.items():
        here_ms, report = view.round_trip_from(origin), peer.report
        if here_ms is None or not report.most:
            continue
        for server, share in report.shares.items():
            if server in reports:
                there_ms = (
                    report.round_trips[server] + report.surcharge_at(server) if server in report.round_trips else 0.0
                )
                consider(server, report.demand * share, reports[server].price + there_ms, price + here_ms)
    # Our own flows, in either direction.
    if not view.plans_alone:
        demand, shares = view.local.demand, view.row.shares
        local_flow = demand * shares.get(view.name, 0.0)
        for server, round_trip_ms in view.usable.items():
            if server in reports:
                there_ms = reports[server].price + round_trip_ms
                consider(server, local_flow, price, there_ms)
                consider(server, demand * shares.get(server, 0.0), there_ms, price)
    return gains
