"""Algorithm 1 on two servers' sides: which shares to move, and whether that is worth doing."""

import math
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats, Mask
from coordinator.model.pair_step import pair_step
from coordinator.protocol.messages import MAX_LOAD, OriginFlow, Side

LEAST_GAIN = 1e-6  # of the pair's cost
LEAST_SHARE = 1e-6
CAP_SLACK = 1 + 1e-9


class Move(NamedTuple):
    origin: str
    stake: OriginFlow
    share: float
    """From the first server to the second. Negative for the other way."""


class Bargain(NamedTuple):
    moves: list[Move]
    gain: float
    relative_gain: float
    moved: float


NOTHING = Bargain([], 0.0, 0.0, 0.0)


def bargain(name_i: str, side_i: Side, name_j: str, side_j: Side) -> Bargain:
    origins = [origin for origin, stake in {**side_i.stakes, **side_j.stakes}.items() if stake.demand]
    if not origins:
        return NOTHING
    stakes = [_fresher(side_i.stakes.get(origin), side_j.stakes.get(origin), origin == name_i) for origin in origins]
    demand = np.array([stake.demand for stake in stakes])
    (at_i, to_i), (at_j, to_j) = _columns(side_i, origins, demand), _columns(side_j, origins, demand)
    if np.isinf(to_i[at_i > 0]).any() or np.isinf(to_j[at_j > 0]).any():
        return NOTHING  # no honest server calls a load movable that it may not hold
    both = at_i + at_j
    doubtful_ms = side_j.model.doubtful_ms(side_i.model)
    to_i, to_j = to_i + max(0.0, doubtful_ms), to_j + max(0.0, -doubtful_ms)
    # Stale views may show more than the bound at one server. That must not make the step infeasible.
    most = np.maximum(demand * [stake.most for stake in stakes], np.maximum(at_i, at_j))
    cost_i, cost_j = side_i.model.cost, side_j.model.cost

    def step(on_j: Floats, free: Mask) -> Floats:
        """The pair step over the `free` origins, with the others held where `on_j` puts them."""
        on_i, result = np.maximum(both - on_j, 0), on_j.copy()
        fixed_i, fixed_j = side_i.fixed + float(on_i[~free].sum()), side_j.fixed + float(on_j[~free].sum())
        flows = on_i[free], on_j[free], to_i[free], to_j[free]
        result[free] = pair_step(cost_i, cost_j, *flows, most=most[free], fixed_i=fixed_i, fixed_j=fixed_j)
        return result

    def loads(on_j: Floats) -> tuple[float, float]:
        return side_i.fixed + max(0.0, float((both - on_j).sum())), side_j.fixed + float(on_j.sum())

    with np.errstate(invalid="ignore"):
        detour = np.nan_to_num(to_j - to_i, nan=0.0, posinf=MAX_LOAD, neginf=-MAX_LOAD)
    free = np.ones(len(origins), dtype=bool)
    new_j = step(at_j, free)
    for _ in range(2):  # once for each server that may have a cap
        foreign_i, foreign_j = (np.array([origin != name for origin in origins]) for name in (name_i, name_j))
        if (back := _overflow(new_j, at_j, foreign_j, side_j.foreign_room, detour)) is not None:
            new_j, free = new_j - back, free & ~foreign_j
        elif (back := _overflow(both - new_j, at_i, foreign_i, side_i.foreign_room, -detour)) is not None:
            new_j, free = new_j + back, free & ~foreign_i
        else:
            break
        if free.any():
            new_j = step(new_j, free)

    change = new_j - at_j
    (old_i, old_j), (load_i, load_j) = loads(at_j), loads(new_j)
    before = cost_i.cost(old_i) + cost_j.cost(old_j)
    gain = before - cost_i.cost(load_i) - cost_j.cost(load_j) - float(change @ detour)
    # What a move of one standard error in the loads would seem to gain, if the loads were in truth balanced.
    variance = float(((both * [stake.noise for stake in stakes]) ** 2).sum())
    noise_gain = min(cost_i.slope(load_i), cost_j.slope(load_j)) * variance
    before += float(at_i[at_i > 0] @ to_i[at_i > 0] + at_j[at_j > 0] @ to_j[at_j > 0])
    if not gain > max(noise_gain, LEAST_GAIN * before):
        return NOTHING
    moves = [
        Move(origin, stake, max(-1.0, min(1.0, flow / stake.demand)))
        for origin, stake, flow in zip(origins, stakes, change.tolist(), strict=True)
        if abs(flow) > LEAST_SHARE * stake.demand
    ]
    return Bargain(moves, gain, min(1.0, gain / before), min(MAX_LOAD, float(np.abs(change).sum())))


def _fresher(at_i: OriginFlow | None, at_j: OriginFlow | None, origin_is_i: bool) -> OriginFlow:
    if at_i is None or at_j is None:
        return next(stake for stake in (at_i, at_j) if stake)
    return at_i if origin_is_i or at_i.version > at_j.version else at_j


def _columns(side: Side, origins: list[str], demand: Floats) -> tuple[Floats, Floats]:
    shares = [side.stakes[origin].share if origin in side.stakes else 0.0 for origin in origins]
    return demand * shares, np.array([side.round_trips.get(origin, math.inf) for origin in origins])


def _overflow(new: Floats, old: Floats, foreign: Mask, room: float | None, detour: Floats) -> Floats | None:
    """What a server must leave untaken to stay within its cap: of the newcomers, those that gain least from it."""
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
