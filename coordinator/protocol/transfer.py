"""What one exchange between two live sites would move, and whether that is worth doing.

This wraps the pair step (`model/pair_step.py`, the paper's Algorithm 1), which divides the flows of all origins between
two servers, i and j. It adds what live sites need: the two sides' views may disagree, a server may cap the *foreign*
load that it takes from other sites, and a gain that measurement noise could explain is not acted on.

`Side.stakes` is the wire format's name for the movable flows into a server, by origin.
"""

import math
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats, Mask
from coordinator.model.pair_step import pair_step
from coordinator.protocol.messages import MAX_LOAD, OriginFlow, Side

MIN_GAIN = 1e-6  # a transfer must save more than this share of the pair's cost
MIN_MOVED_SHARE = 1e-6  # a smaller move of an origin's demand is not worth an amendment
CAP_SLACK = 1 + 1e-9  # so that rounding error does not count as exceeding a cap


class Move(NamedTuple):
    origin: str
    flow: OriginFlow
    share: float
    """The share of the origin's demand that moves from i to j. Negative for the other way."""


class Transfer(NamedTuple):
    """The moves of one exchange, the cost that they save, and the total load that they move."""

    moves: list[Move]
    gain: float
    relative_gain: float
    moved: float


NO_TRANSFER = Transfer([], 0.0, 0.0, 0.0)


def best_transfer(name_i: str, side_i: Side, name_j: str, side_j: Side) -> Transfer:
    """Return the moves between two servers that lower the total cost most, or `NO_TRANSFER` if they gain too little."""
    origins = [origin for origin, flow in {**side_i.stakes, **side_j.stakes}.items() if flow.demand]
    if not origins:
        return NO_TRANSFER
    flows = [_fresher(side_i.stakes.get(origin), side_j.stakes.get(origin), origin == name_i) for origin in origins]
    demand = np.array([flow.demand for flow in flows])
    at_i, to_i = _loads_and_round_trips(side_i, origins, demand)
    at_j, to_j = _loads_and_round_trips(side_j, origins, demand)
    if np.isinf(to_i[at_i > 0]).any() or np.isinf(to_j[at_j > 0]).any():
        return NO_TRANSFER  # a correct peer never lists a flow as movable without a round trip for it
    both = at_i + at_j
    # Where one server seems faster only by noise, lengthen the trips to it by as much, so that no load moves for that.
    doubtful_ms = side_j.model.doubtful_ms(side_i.model)
    to_i, to_j = to_i + max(0.0, doubtful_ms), to_j + max(0.0, -doubtful_ms)
    # Stale views may show more than the replication bound at one server. That must not make the step infeasible.
    max_flow = np.maximum(demand * [flow.most for flow in flows], np.maximum(at_i, at_j))
    cost_i, cost_j = side_i.model.cost, side_j.model.cost

    def step(on_j: Floats, free: Mask) -> Floats:
        """Run the pair step over the `free` origins, with the others held where `on_j` puts them."""
        on_i, result = np.maximum(both - on_j, 0), on_j.copy()
        fixed_i, fixed_j = side_i.fixed + float(on_i[~free].sum()), side_j.fixed + float(on_j[~free].sum())
        arrays = on_i[free], on_j[free], to_i[free], to_j[free]
        result[free] = pair_step(cost_i, cost_j, *arrays, max_flow=max_flow[free], fixed_i=fixed_i, fixed_j=fixed_j)
        return result

    def loads(on_j: Floats) -> tuple[float, float]:
        return side_i.fixed + max(0.0, float((both - on_j).sum())), side_j.fixed + float(on_j.sum())

    with np.errstate(invalid="ignore"):
        detour = np.nan_to_num(to_j - to_i, nan=0.0, posinf=MAX_LOAD, neginf=-MAX_LOAD)
    free = np.ones(len(origins), dtype=bool)
    new_j = step(at_j, free)
    # If a server is now over its cap, hand the excess back, freeze its foreign flows and balance the rest again.
    foreign_i, foreign_j = (np.array([origin != name for origin in origins]) for name in (name_i, name_j))
    for _ in range(2):  # once for each server
        if (back := _over_cap(new_j, at_j, foreign_j, side_j.foreign_room, detour)) is not None:
            new_j, free = new_j - back, free & ~foreign_j
        elif (back := _over_cap(both - new_j, at_i, foreign_i, side_i.foreign_room, -detour)) is not None:
            new_j, free = new_j + back, free & ~foreign_i
        else:
            break
        if free.any():
            new_j = step(new_j, free)

    change = new_j - at_j
    old_i, old_j = loads(at_j)
    load_i, load_j = loads(new_j)
    cost_before = cost_i.cost(old_i) + cost_j.cost(old_j)
    gain = cost_before - cost_i.cost(load_i) - cost_j.cost(load_j) - float(change @ detour)
    cost_before += float(at_i[at_i > 0] @ to_i[at_i > 0] + at_j[at_j > 0] @ to_j[at_j > 0])
    # What a move of one standard error in the loads would seem to gain, if the loads were in truth balanced.
    variance = float(((both * [flow.noise for flow in flows]) ** 2).sum())
    noise_gain = min(cost_i.slope(load_i), cost_j.slope(load_j)) * variance
    if not gain > max(noise_gain, MIN_GAIN * cost_before):
        return NO_TRANSFER
    moves = [
        Move(origin, flow, max(-1.0, min(1.0, moved / flow.demand)))
        for origin, flow, moved in zip(origins, flows, change.tolist(), strict=True)
        if abs(moved) > MIN_MOVED_SHARE * flow.demand
    ]
    return Transfer(moves, gain, min(1.0, gain / cost_before), min(MAX_LOAD, float(np.abs(change).sum())))


def _fresher(at_i: OriginFlow | None, at_j: OriginFlow | None, origin_is_i: bool) -> OriginFlow:
    """Return the more recent of the two servers' records of an origin. At least one of them has a record."""
    if at_i is None or at_j is None:
        return next(flow for flow in (at_i, at_j) if flow)
    return at_i if origin_is_i or at_i.version > at_j.version else at_j


def _loads_and_round_trips(side: Side, origins: list[str], demand: Floats) -> tuple[Floats, Floats]:
    shares = [side.stakes[origin].share if origin in side.stakes else 0.0 for origin in origins]
    return demand * shares, np.array([side.round_trips.get(origin, math.inf) for origin in origins])


def _over_cap(new: Floats, old: Floats, foreign: Mask, room: float | None, detour: Floats) -> Floats | None:
    """Return how much of each origin's added flow a server must give back to stay within its cap, or None if none.

    The origins with the longest detour to this server give way first.
    """
    if room is None:
        return None
    excess = float(new[foreign].sum()) - max(room, float(old[foreign].sum())) * CAP_SLACK
    if excess <= 0:
        return None
    order = np.argsort(-detour, kind="stable")
    added = np.where(foreign, np.maximum(new - old, 0), 0)[order]
    back = np.zeros_like(new)
    back[order] = np.clip(excess - (added.cumsum() - added), 0, added)
    return back
