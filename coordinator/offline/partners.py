"""Algorithm 2's impr(i, j), for all partners j of one server at once.

Only the worth of each exchange is computed here. The exchange itself is `pair_step`, and a test holds the two equal.
"""

import numpy as np

from coordinator.model.arrays import Floats, Indices, Mask
from coordinator.model.pair_step import movable_range
from coordinator.offline.arcs import Arcs
from coordinator.offline.servers import Servers

FIRST_BATCH = 48
MAX_NEWTON_STEPS = 60
# After these, every second step halves the bracket, so the search cannot circle.
FREE_NEWTON_STEPS = 8
PRICE_TOLERANCE = 1e-11
# The error of a gain goes with the square of the price difference that the root search leaves.
MISMATCH_LEFT = 1e-3


def best_partner(arcs: Arcs, i: int, least_gain: float, available: Mask | None = None) -> int | None:
    """argmax_j impr(i, j), or None if no partner gains more than `least_gain`."""
    bounds = gain_bounds(arcs, i)
    if available is not None:
        bounds *= available
    waiting = np.flatnonzero(bounds > least_gain)
    if waiting.size > 4 * FIRST_BATCH:
        # The best of a promising few usually rules out most of the others by their bounds.
        waiting = waiting[np.argpartition(-bounds[waiting], FIRST_BATCH)]
        batches = [waiting[:FIRST_BATCH], waiting[FIRST_BATCH:]]
    else:
        batches = [waiting]
    best = None
    for batch in batches:
        partners = batch[bounds[batch] > least_gain]
        if partners.size:
            gains, _ = improvements(arcs, i, partners)
            if gains.max() > least_gain:
                best, least_gain = int(partners[gains.argmax()]), float(gains.max())
    return best


def gain_bounds(arcs: Arcs, i: int) -> Floats:
    """What each exchange would gain if prices stood still. By convexity it gains no more."""
    problem, prices = arcs.problem, arcs.prices
    own = np.flatnonzero(arcs.servers == i)
    origins = arcs.origins[own]
    leaving = np.maximum((prices[i] + arcs.trips[own])[:, None] - prices - problem.round_trips[origins], 0.0)
    to_i = np.ascontiguousarray(problem.round_trips[:, i])
    coming = np.maximum(prices[arcs.servers] + arcs.trips - prices[i] - to_i[arcs.origins], 0.0)
    if problem.replicas == 1:
        bounds = arcs.amounts[own] @ leaving
        coming *= arcs.amounts
    else:
        room = problem.demand.copy()
        room[origins] -= arcs.amounts[own]
        coming *= np.minimum(arcs.amounts, room[arcs.origins])
        room_there = problem.demand[origins, None] - _rows_of(arcs, origins)[0]
        bounds = (leaving * np.minimum(arcs.amounts[own, None], room_there)).sum(axis=0)
    bounds += np.bincount(arcs.servers, coming, len(problem))
    bounds[i] = 0.0
    result: Floats = bounds
    return result


def improvements(arcs: Arcs, i: int, partners: Indices) -> tuple[Floats, Floats]:
    """For each partner j: impr(i, j), and the net load that the exchange moves from i to j."""
    problem, count = arcs.problem, partners.size
    pairs, origins, at_i, at_j = _holdings(arcs, i, partners)
    to_i, to_j = problem.round_trips[origins, i], problem.round_trips[origins, partners[pairs]]
    low, high, detours = movable_range(
        at_i, at_j, to_i, to_j, problem.demand[origins] if problem.replicas > 1 else None
    )
    order = np.argsort(detours)
    order = order[np.argsort(pairs[order].astype(np.min_scalar_type(count)), kind="stable")]
    pairs, at_j, low, sizes, detours = pairs[order], at_j[order], low[order], (high - low)[order], detours[order]

    # As in Algorithm 1, j starts with the least that it may hold and takes origins in the order of their detour.
    pair_sizes = np.bincount(pairs, sizes, count)
    before = np.cumsum(sizes) - sizes
    before += (np.bincount(pairs, low, count) - (np.cumsum(pair_sizes) - pair_sizes))[pairs]
    totals = arcs.loads[i] + arcs.loads[partners]
    if problem.servers.linear:
        slope_i, slope_j = problem.servers.knee_slope[i], problem.servers.knee_slope[partners][pairs]
        taken = np.clip((slope_i * totals[pairs] - detours) / (slope_i + slope_j) - before, 0.0, sizes)
    else:
        taken = _taken_by_queues(problem.servers, i, partners[pairs], totals[pairs], before, sizes, detours, at_j - low)
    moved = low + taken - at_j
    shifts = np.bincount(pairs, moved, count).astype(np.float64)
    costs = problem.servers.curve(
        np.concatenate((arcs.loads[i] - shifts, arcs.loads[partners] + shifts)),
        np.concatenate((np.full(count, i), partners)),
    )[0]
    saved = (arcs.costs[i] - costs[:count]) + (arcs.costs[partners] - costs[count:])
    return saved - np.bincount(pairs, moved * detours, count), shifts


def _rows_of(arcs: Arcs, origins: Indices) -> tuple[Floats, Mask]:
    """These origins' whole rows of flow, and the arcs that are in them."""
    row_of = np.full(len(arcs.problem), -1)
    row_of[origins] = np.arange(origins.size)
    rows = row_of[arcs.origins]
    theirs = rows >= 0
    flows = np.zeros((origins.size, len(arcs.problem)))
    flows[rows[theirs], arcs.servers[theirs]] = arcs.amounts[theirs]
    return flows, theirs


def _holdings(arcs: Arcs, i: int, partners: Indices) -> tuple[Indices, Indices, Floats, Floats]:
    """One entry for each pair and each origin that uses it: the pair's number, the origin, r_ki and r_kj."""
    origins = arcs.origins[arcs.servers == i]
    flows, theirs = _rows_of(arcs, origins)
    pair_of = np.full(len(arcs.problem), -1)
    pair_of[partners] = numbers = np.arange(partners.size)
    pairs = pair_of[arcs.servers]
    only_there = np.flatnonzero((pairs >= 0) & ~theirs)
    return (
        np.concatenate((np.tile(numbers, origins.size), pairs[only_there])),
        np.concatenate((origins.repeat(partners.size), arcs.origins[only_there])),
        np.concatenate((flows[:, i].repeat(partners.size), np.zeros(only_there.size))),
        np.concatenate((flows[:, partners].ravel(), arcs.amounts[only_there])),
    )


def _taken_by_queues(
    servers: Servers,
    i: int,
    partners: Indices,
    totals: Floats,
    before: Floats,
    sizes: Floats,
    detours: Floats,
    now: Floats,
) -> Floats:
    """How much of each entry j takes, when the point where the prices meet has no closed form."""

    def prices(entries: Indices, taken: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """What a request of these entries costs at i and at j, and the two slopes."""
        count, loads = entries.size, before[entries] + taken
        _, price, slope = servers.curve(
            np.concatenate((totals[entries] - loads, loads)), np.concatenate((np.full(count, i), partners[entries]))
        )
        detour = detours[entries]
        return (
            price[:count] - np.minimum(detour, 0.0),
            price[count:] + np.maximum(detour, 0.0),
            slope[:count],
            slope[count:],
        )

    entries = np.flatnonzero(sizes > 0)
    here, there, _, _ = prices(entries, np.zeros(entries.size))
    entries = entries[there < here]
    result = np.zeros(sizes.size)
    result[entries] = sizes[entries]
    here, there, _, _ = prices(entries, sizes[entries])
    entries = entries[there > here]
    low, high = np.zeros(entries.size), sizes[entries]
    taken, tolerance = now[entries].clip(low, high), None
    for step in range(MAX_NEWTON_STEPS):
        if not entries.size:
            break
        result[entries] = taken
        here, there, slope_i, slope_j = prices(entries, taken)
        low, high = np.where(there < here, taken, low), np.where(there < here, high, taken)
        with np.errstate(all="ignore"):
            newton = taken - np.log(there / here) / (slope_i / here + slope_j / there)
        trusted = (low < newton) & (newton < high) & (step < FREE_NEWTON_STEPS or step % 2 == 0)
        if tolerance is None:
            tolerance = (
                MISMATCH_LEFT * np.minimum(np.abs(there - here), np.minimum(here, there)) + PRICE_TOLERANCE * here
            )
        going = np.abs(there - here) > tolerance
        entries, low, high, tolerance = entries[going], low[going], high[going], tolerance[going]
        taken = np.where(trusted[going], newton[going], (low + high) / 2)
    return result
