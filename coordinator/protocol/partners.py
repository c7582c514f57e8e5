"""Whom to ask: Algorithm 2's argmax, estimated from gossip."""

import heapq
import math
import random
from typing import NamedTuple

from coordinator.protocol.view import ClusterView

RANDOM_PARTNER_CHANCE = 0.25
LEAST_SAVING = 1e-4  # of the dearer price; below it, 32-bit reports cannot tell
RESTING_ROUNDS = 3.5  # how long a peer that had nothing to offer is passed over
WAKING_FACTOR = 10  # unless the estimate of its gain grows by this much, as when demand jumps


class _Rest(NamedTuple):
    until_ms: float
    waking_gain: float


class Partners:
    def __init__(self, view: ClusterView, rng: random.Random) -> None:
        self._view, self._rng = view, rng
        self._resting: dict[str, _Rest] = {}

    def choose(self, count: int, now_ms: float, round_ms: float) -> list[str]:
        """The `count` peers with the greatest estimated improvement, and now and then a random one."""
        peers, rng = self._view.peers, self._rng
        resting = self._resting = {name: rest for name, rest in self._resting.items() if rest.until_ms > now_ms}
        candidates = [name for name, peer in peers.items() if peer.report.accepting and peer.round_trip_ms is not None]
        gains = _estimate_gains(self._view, candidates)
        # Many sites read the same reports. Without the jitter they would all turn to the same partner.
        ranked = {
            name: gain * rng.uniform(0.25, 1)
            for name, gain in gains.items()
            if name not in resting or gain > resting[name].waking_gain
        }
        chosen = heapq.nlargest(count, ranked, key=ranked.__getitem__)
        if candidates and rng.random() < RANDOM_PARTNER_CHANCE and (extra := rng.choice(candidates)) not in chosen:
            chosen.append(extra)
        for name in chosen:
            resting[name] = _Rest(now_ms + RESTING_ROUNDS * round_ms, WAKING_FACTOR * gains.get(name, 0.0))
        return chosen

    def recall(self, name: str) -> None:
        """A chosen peer rests from then on, unless its offer turns out to gain something."""
        self._resting.pop(name, None)


def _estimate_gains(view: ClusterView, candidates: list[str]) -> dict[str, float]:
    """For each candidate, the best single move between it and us, to second order.

    Gossip and our own probes give both round trips for any flow that could come here, and for our own flow that
    could leave. Every improving move has a receiver, so between them the sites overlook none.
    """
    cost, load = view.local.model.cost, view.load()
    price, slope = cost.price(load), cost.slope(load)
    reports = {name: view.peers[name].report for name in candidates}
    gains: dict[str, float] = {}

    def consider(partner: str, flow: float, old_ms: float, new_ms: float) -> None:
        saving = old_ms - new_ms
        if flow > 0 and saving > LEAST_SAVING * old_ms:
            curvature = slope + reports[partner].slope
            moved = min(flow, saving / curvature if curvature else math.inf)
            gains[partner] = max(gains.get(partner, 0.0), moved * (saving - curvature * moved / 2))

    for origin, peer in view.peers.items():
        here_ms, row = view.round_trip_from(origin), peer.report
        if here_ms is None or not row.most:
            continue
        for server, share in row.shares.items():
            if server in reports:
                there_ms = row.round_trips.get(server, 0.0)
                consider(server, row.demand * share, reports[server].price + there_ms, price + here_ms)
    if not view.local.selfish:
        demand, shares = view.local.demand, view.row.shares
        at_home = demand * shares.get(view.name, 0.0)
        for server, round_trip_ms in view.usable.items():
            if server in reports:
                there_ms = reports[server].price + round_trip_ms
                consider(server, at_home, price, there_ms)
                consider(server, demand * shares.get(server, 0.0), there_ms, price)
    return gains
