"""From a plan to HAProxy's whole numbers."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from coordinator.routing.plan import Plan
from node.dataplane.haproxy.layout import SHARE_SCALE

MAX_WEIGHT = 256
NEAREST_KEPT = 16  # peers that have a server even without a share
STANDBY_PEERS = 3


class Weights(NamedTuple):
    away: int
    """The share of requests that go to the backend of peers, out of WHOLE."""
    home: int
    peers: Mapping[str, int]
    """Every peer that should have a server."""


def weights_for(plan: Plan, also: Iterable[str] = ()) -> Weights:
    """The own share is exact, and the largest peer's is 256, so a share of 1% has a weight of at least 3."""
    others = (site for site in plan.targets if site != plan.site)
    nearest = heapq.nsmallest(NEAREST_KEPT, others, key=lambda site: plan.targets[site].rtt_ms)
    shares = {site: share for site, share in plan.fractions.items() if site != plan.site and site in plan.targets}
    peers = dict.fromkeys((*nearest, *(site for site in also if site != plan.site and site in plan.targets)), 0)
    if not shares:
        # These get requests only while no backend is up, with or without a daemon.
        standby = [site for site in nearest if not plan.targets[site].limited][:STANDBY_PEERS]
        return Weights(0, 1, peers | dict.fromkeys(standby, MAX_WEIGHT))
    largest = max(shares.values())
    peers |= {site: round(MAX_WEIGHT * share / largest) for site, share in shares.items()}
    home = int(plan.fractions.get(plan.site, 0.0) > 0)
    total = sum(peers.values())
    # What the way home takes of it must be sent in addition.
    return Weights(min(SHARE_SCALE, round(SHARE_SCALE * sum(shares.values()) * (total + home) / total)), home, peers)


def divide(slots: int, among: Sequence[str]) -> dict[str, int]:
    """Each gets at least one, since HAProxy takes a limit of 0 for no limit. So does this, if `slots` is 0."""
    return {name: slots and max(1, (slots + index) // len(among)) for index, name in enumerate(reversed(among))}
