"""Algorithm 2's impr(i, j), for many pairs of servers at once.

This is Algorithm 1 again, on arrays of pairs. A test holds it equal to `pair_step`.
"""

from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats, Indices, Mask, places
from coordinator.model.pair_step import movable_range
from coordinator.offline.arcs import Arcs

FIRST_PARTNERS = 48
# Bounds say little of an overloaded queue, and to judge all of its partners would take most of a run.
QUEUE_PARTNERS = 12
MAX_NEWTON_STEPS = 60
# After these, every second step halves the bracket, so the search cannot circle.
FREE_NEWTON_STEPS = 8
PRICE_TOLERANCE = 1e-11
# The root search takes one step more after this share of the price difference is left. That step squares the share,
# and the error of a gain squares it again.
MISMATCH_LEFT = 0.02
SIDES = np.array([[-1.0], [1.0]])  # what leaves i comes to j


class Exchanges(NamedTuple):
    """What Algorithm 1 would do with each of some pairs of servers (i, j)."""

    gains: Floats
    """impr(i, j)."""
    shifts: Floats
    """The net load that moves from i to j."""
    i: Indices
    j: Indices
    pairs: Indices
    """From here on, one entry for each pair and each origin that uses it."""
    origins: Indices
    at_j: Floats

    def carry_out(self, arcs: Arcs, chosen: list[int]) -> None:
        """The chosen pairs have no server in common."""
        wanted = np.zeros(self.gains.size, dtype=np.bool_)
        wanted[chosen] = True
        entries = np.flatnonzero(wanted[self.pairs])
        pairs = self.pairs[entries]
        arcs.share(self.origins[entries], self.i[pairs], self.j[pairs], self.at_j[entries])


def best_partner(arcs: Arcs, i: int, least_gain: float, available: Mask | None = None) -> int | None:
    """argmax_j impr(i, j), or None if no partner gains more than `least_gain`."""
    found, best = best_exchanges(arcs, np.array([i]), least_gain, available)
    return int(found.j[best[0]]) if found and best.size else None


def best_exchanges(
    arcs: Arcs, servers: Indices, least_gain: float, available: Mask | None = None
) -> tuple[Exchanges | None, Indices]:
    """Some exchanges, and in the order of `servers` the best one of each that can gain more than `least_gain`."""
    bounds = gain_bounds(arcs, servers)
    if available is not None:
        bounds *= available

    def judge(wanted: Mask) -> tuple[Exchanges, Indices, Indices]:
        rows, partners = places(wanted)
        found = improvements(arcs, servers[rows], partners)
        if servers.size == 1:
            best = found.gains.argmax(axis=0, keepdims=True)
        else:
            best = np.lexsort((-found.gains, rows))[np.flatnonzero(np.diff(rows, prepend=-1))]
        best = best[found.gains[best] > least_gain]
        return found, best, rows[best]

    def most_promising(count: int) -> Mask:
        few = np.zeros_like(wanted)
        np.put_along_axis(few, np.argpartition(-bounds, count)[:, :count], True, axis=1)
        return few & wanted

    wanted = bounds > least_gain
    most = wanted.sum(axis=1).max()
    if not arcs.problem.servers.linear and most > QUEUE_PARTNERS:
        wanted = most_promising(QUEUE_PARTNERS)
    elif most > 4 * FIRST_PARTNERS:
        # The best of a promising few usually rules out most of the others by their bounds.
        few = most_promising(FIRST_PARTNERS)
        found, best, rows = judge(few)
        wanted &= ~few
        wanted[rows] &= bounds[rows] > found.gains[best, None]
        if not wanted.any():
            return found, best
        wanted[rows, found.j[best]] = True
    return judge(wanted)[:2] if wanted.any() else (None, servers[:0])


def gain_bounds(arcs: Arcs, servers: Indices) -> Floats:
    """What these servers would gain with each partner if prices stood still. By convexity they gain no more."""
    problem, prices, size = arcs.problem, arcs.prices, len(arcs.problem)
    paid = prices[arcs.servers] + arcs.trips

    def savings(moved: Indices, to: Indices, offers: Floats) -> Floats:
        amounts = arcs.amounts[moved]
        if problem.replicas > 1:
            origins = arcs.origins[moved]
            amounts = np.minimum(amounts, problem.demand[origins] - arcs.flows[origins, to])
        saved: Floats = amounts * (paid[moved] - offers)
        return saved

    rows, own = arcs.into(servers)
    offers = problem.round_trips[arcs.origins[own]] + prices
    leaving, partners = places(offers < paid[own, None])
    saved = savings(own[leaving], partners, offers[leaving, partners])
    bounds = np.bincount(rows[leaving] * size + partners, saved, servers.size * size).astype(np.float64, copy=False)

    offers = (problem.round_trips.take(servers, axis=1) + prices[servers]).take(arcs.origins, axis=0)
    coming, rows = places(offers < paid[:, None])
    saved = savings(coming, servers[rows], offers[coming, rows])
    bounds += np.bincount(rows * size + arcs.servers[coming], saved, bounds.size)
    return bounds.reshape(servers.size, size)


def improvements(arcs: Arcs, i: Indices | int, j: Indices) -> Exchanges:
    problem, count, i = arcs.problem, j.size, i + 0 * j
    pairs, origins, at_i, at_j = _holdings(arcs, i, j)
    to_i, to_j = problem.round_trips[origins, i[pairs]], problem.round_trips[origins, j[pairs]]
    low, high, detours = movable_range(
        at_i, at_j, to_i, to_j, problem.demand[origins] if problem.replicas > 1 else None
    )
    order = np.argsort(detours)
    order = order[np.argsort(pairs[order].astype(np.min_scalar_type(count)), kind="stable")]
    pairs, origins = pairs[order], origins[order]
    at_j, low, high, detours = at_j[order], low[order], high[order], detours[order]

    # As in Algorithm 1, j starts with the least that it may hold and takes origins in the order of their detour.
    sizes = high - low
    pair_sizes = np.bincount(pairs, sizes, count)
    before = np.cumsum(sizes) - sizes
    before += (np.bincount(pairs, low, count) - (np.cumsum(pair_sizes) - pair_sizes))[pairs]
    if problem.servers.linear:
        totals = (arcs.loads[i] + arcs.loads[j])[pairs]
        slope_i, slope_j = problem.servers.knee_slope[i][pairs], problem.servers.knee_slope[j][pairs]
        taken = np.clip((slope_i * totals - detours) / (slope_i + slope_j) - before, 0.0, sizes)
    else:
        taken = _taken_by_queues(arcs, i[pairs], j[pairs], arcs.loads[j][pairs] - before, sizes, detours)
    after = np.where(taken < sizes, low + taken, high)
    moved = after - at_j
    shifts = np.bincount(pairs, moved, count).astype(np.float64)
    loads = np.concatenate((arcs.loads[i] - shifts, arcs.loads[j] + shifts))
    costs = problem.servers.curve(loads, np.concatenate((i, j)))[0]
    saved = (arcs.costs[i] - costs[:count]) + (arcs.costs[j] - costs[count:])
    return Exchanges(saved - np.bincount(pairs, moved * detours, count), shifts, i, j, pairs, origins, after)


def _holdings(arcs: Arcs, i: Indices, j: Indices) -> tuple[Indices, Indices, Floats, Floats]:
    """One entry for each pair and each origin that uses it: the pair's number, the origin, r_ki and r_kj."""
    positions, held = arcs.into(np.concatenate((i, j)))
    pairs, origins = positions % j.size, arcs.origins[held]
    at_i = arcs.flows[origins, i[pairs]]
    once = np.flatnonzero((positions < j.size) | (at_i == 0))
    pairs, origins = pairs[once], origins[once]
    return pairs, origins, at_i[once], arcs.flows[origins, j[pairs]]


def _taken_by_queues(arcs: Arcs, i: Indices, j: Indices, now: Floats, sizes: Floats, detours: Floats) -> Floats:
    """How much of each entry j takes, when the point where the prices meet has no closed form.

    At the present loads j would have `now` of the entry, which may be below 0 or above its size.
    """
    # Prices rise with load, so the present ones already decide most entries.
    gaining = detours < arcs.prices[i] - arcs.prices[j]
    result: Floats = sizes * gaining
    entries = np.flatnonzero((sizes > 0) & np.where(gaining, now < sizes, now > 0))
    servers, taken = np.array([i[entries], j[entries]]), now[entries]
    travel = np.maximum(SIDES * detours[entries], 0.0)
    (here, there), slopes = arcs.prices[servers] + travel, arcs.slopes[servers]
    tolerance = MISMATCH_LEFT * np.minimum(np.abs(there - here), np.minimum(here, there)) + PRICE_TOLERANCE * here
    low, high, size = np.full(entries.size, -np.inf), np.full(entries.size, np.inf), sizes[entries]
    going = np.ones(entries.size, dtype=np.bool_)
    for step in range(MAX_NEWTON_STEPS):
        low, high = np.where(there < here, taken, low), np.where(there < here, high, taken)
        with np.errstate(all="ignore"):
            newton = np.minimum(
                np.maximum(taken - np.log(there / here) / (slopes[0] / here + slopes[1] / there), 0), size
            )
        trusted = (low < newton) & (newton < high) & (step < FREE_NEWTON_STEPS or step % 2 == 0)
        halfway = (np.maximum(low, 0.0) + np.minimum(high, size)) / 2
        # Near the root, one more step needs no check.
        result[entries] = taken = np.where(trusted, newton, np.where(going, halfway, taken))
        if not going.all():
            entries, servers, travel = entries[going], servers[:, going], travel[:, going]
            taken, low, high, size, tolerance = (each[going] for each in (taken, low, high, size, tolerance))
        if not entries.size:
            break
        loads = arcs.loads[servers] + SIDES * (taken - now[entries])
        _, prices, slopes = (each.reshape(2, -1) for each in arcs.problem.servers.curve(loads.ravel(), servers.ravel()))
        here, there = prices + travel
        going = (np.abs(there - here) > tolerance) & np.where(there < here, taken < size, taken > 0)
    return result
