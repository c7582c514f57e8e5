"""Finds each server's best partner for the offline MinE solver.

The *gain* of servers i and j, impr(i, j) in the paper's Algorithm 2, is how much the total cost falls if they share
their load anew by the pair step (Algorithm 1, `model/pair_step.py`). Running that for each pair would be slow, so:

1. `gain_bounds` gives a cheap upper bound for every partner, which rules most of them out.
2. `improvements` runs Algorithm 1 on all the remaining pairs at once, on arrays. A test holds it equal to `pair_step`.

The arrays of step 2 have one *entry* for each pair and each origin k that has flow to either server. An entry's
*detour* is the round trip from k to j minus that from k to i. A server's *price* is its marginal cost.
"""

from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats, Indices, Mask, nonzero_2d
from coordinator.model.pair_step import movable_range
from coordinator.offline.arcs import Arcs

SHORTLIST_SIZE = 48  # of very many possible partners, those with the highest bounds are evaluated first
# Bounds rule out few partners of an overloaded queue, and evaluating them all would take most of a run. So between
# queues only this many are evaluated, and the partner chosen may not be the very best.
MAX_QUEUE_PARTNERS = 12
MAX_NEWTON_STEPS = 60
FREE_NEWTON_STEPS = 8  # after these, every second step is a bisection, so that the search cannot cycle
PRICE_TOLERANCE = 1e-11  # a difference below this share of a price is rounding error
# The search ends one Newton step after the price difference has fallen to this share of its first value. That step
# squares the share, and the error of the gain is its square again.
MISMATCH_LEFT = 0.02
SIDES = np.array([[-1.0], [1.0]])  # the sign of a move from i to j, for i and for j


class Exchanges(NamedTuple):
    """The result of the pair step for several pairs of servers. The first four arrays have an element for each pair."""

    gains: Floats
    """How much the total cost would fall."""
    shifts: Floats
    """The net load that moves from i to j."""
    i: Indices
    j: Indices
    pairs: Indices
    """The number of each entry's pair. This array and the next two have an element for each entry."""
    origins: Indices
    at_j: Floats
    """The origin's new flow to j."""

    def apply(self, arcs: Arcs, chosen: list[int]) -> None:
        """Carry out the exchanges of the chosen pairs, which must have no server in common."""
        wanted = np.zeros(self.gains.size, dtype=np.bool_)
        wanted[chosen] = True
        entries = np.flatnonzero(wanted[self.pairs])
        pairs = self.pairs[entries]
        arcs.split(self.origins[entries], self.i[pairs], self.j[pairs], self.at_j[entries])


def best_partner(arcs: Arcs, i: int, min_gain: float, available: Mask | None = None) -> int | None:
    """Return the available server with which i gains most, or None if none gains more than `min_gain`."""
    found, best = best_exchanges(arcs, np.array([i]), min_gain, available)
    return int(found.j[best[0]]) if found and best.size else None


def best_exchanges(
    arcs: Arcs, servers: Indices, min_gain: float, available: Mask | None = None
) -> tuple[Exchanges | None, Indices]:
    """Find the best exchange of each of `servers` that can gain more than `min_gain`.

    Returns the exchanges that were evaluated, if any, and the numbers of the best ones among them, in the order of
    `servers`.
    """
    bounds = gain_bounds(arcs, servers)
    if available is not None:
        bounds *= available

    def evaluate(wanted: Mask) -> tuple[Exchanges, Indices, Indices]:
        """Return the exchanges of the wanted pairs, the best of each server, and those servers' rows in `bounds`."""
        rows, partners = nonzero_2d(wanted)
        found = improvements(arcs, servers[rows], partners)
        if servers.size == 1:
            best = found.gains.argmax(axis=0, keepdims=True)
        else:  # sort by server and falling gain, and take each server's first
            best = np.lexsort((-found.gains, rows))[np.flatnonzero(np.diff(rows, prepend=-1))]
        best = best[found.gains[best] > min_gain]
        return found, best, rows[best]

    def most_promising(count: int) -> Mask:
        few = np.zeros_like(wanted)
        np.put_along_axis(few, np.argpartition(-bounds, count)[:, :count], True, axis=1)
        return few & wanted

    wanted = bounds > min_gain
    most_partners = wanted.sum(axis=1).max()
    if not arcs.problem.servers.linear and most_partners > MAX_QUEUE_PARTNERS:
        wanted = most_promising(MAX_QUEUE_PARTNERS)
    elif most_partners > 4 * SHORTLIST_SIZE:
        # The best of a promising few usually rules out most of the others by their bounds.
        few = most_promising(SHORTLIST_SIZE)
        found, best, rows = evaluate(few)
        wanted &= ~few
        wanted[rows] &= bounds[rows] > found.gains[best, None]
        if not wanted.any():
            return found, best
        wanted[rows, found.j[best]] = True
    return evaluate(wanted)[:2] if wanted.any() else (None, servers[:0])


def gain_bounds(arcs: Arcs, servers: Indices) -> Floats:
    """Return what each of `servers` (rows) would gain with each partner (columns) if prices did not change.

    Prices rise with load, so the true gain is no greater.
    """
    problem, prices, size = arcs.problem, arcs.prices, len(arcs.problem)
    paid = prices[arcs.servers] + arcs.round_trips

    def savings(moved: Indices, to: Indices, marginals: Floats) -> Floats:
        amounts = arcs.amounts[moved]
        if problem.replicas > 1:
            origins = arcs.origins[moved]
            amounts = np.minimum(amounts, problem.demand[origins] - arcs.flows[origins, to])
        saved: Floats = amounts * (paid[moved] - marginals)
        return saved

    # Flow that would rather leave one of `servers`.
    rows, own = arcs.into(servers)
    marginals = problem.round_trips[arcs.origins[own]] + prices
    leaving, partners = nonzero_2d(marginals < paid[own, None])
    saved = savings(own[leaving], partners, marginals[leaving, partners])
    bounds = np.bincount(rows[leaving] * size + partners, saved, servers.size * size).astype(np.float64, copy=False)

    # Flow that would rather come to one of `servers`.
    marginals = (problem.round_trips.take(servers, axis=1) + prices[servers]).take(arcs.origins, axis=0)
    coming, rows = nonzero_2d(marginals < paid[:, None])
    saved = savings(coming, servers[rows], marginals[coming, rows])
    bounds += np.bincount(rows * size + arcs.servers[coming], saved, bounds.size)
    return bounds.reshape(servers.size, size)


def improvements(arcs: Arcs, i: Indices | int, j: Indices) -> Exchanges:
    """Run the pair step on each pair (`i[n]`, `j[n]`), without changing `arcs`. A single `i` is in every pair."""
    problem, count = arcs.problem, j.size
    i = np.full_like(j, i)
    pairs, origins, at_i, at_j = _entries(arcs, i, j)
    to_i, to_j = problem.round_trips[origins, i[pairs]], problem.round_trips[origins, j[pairs]]
    max_flow = problem.demand[origins] if problem.replicas > 1 else None
    low, high, detours = movable_range(at_i, at_j, to_i, to_j, max_flow)
    # Sort the entries by pair, and within a pair by detour.
    order = np.argsort(detours)
    order = order[np.argsort(pairs[order].astype(np.min_scalar_type(count)), kind="stable")]
    pairs, origins = pairs[order], origins[order]
    at_j, low, high, detours = at_j[order], low[order], high[order], detours[order]

    # As in Algorithm 1, j starts with the least that it may hold and takes origins in the order of their detour.
    # `before` is j's load when it comes to an entry, if it has taken all the earlier ones of the pair in full.
    sizes = high - low
    pair_sizes = np.bincount(pairs, sizes, count)
    before = np.cumsum(sizes) - sizes
    before += (np.bincount(pairs, low, count) - (np.cumsum(pair_sizes) - pair_sizes))[pairs]
    if problem.servers.linear:
        totals = (arcs.loads[i] + arcs.loads[j])[pairs]
        slope_i, slope_j = problem.servers.knee_slope[i][pairs], problem.servers.knee_slope[j][pairs]
        # The paper's Lemma 1 gives the load of j at which the prices meet.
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


def _entries(arcs: Arcs, i: Indices, j: Indices) -> tuple[Indices, Indices, Floats, Floats]:
    """Return, for each entry, the number of its pair, its origin, and that origin's flows to i and to j."""
    positions, held = arcs.into(np.concatenate((i, j)))
    pairs, origins = positions % j.size, arcs.origins[held]
    at_i = arcs.flows[origins, i[pairs]]
    # An origin with flow to both servers was found twice. Keep the arc into i.
    once = np.flatnonzero((positions < j.size) | (at_i == 0))
    pairs, origins = pairs[once], origins[once]
    return pairs, origins, at_i[once], arcs.flows[origins, j[pairs]]


def _taken_by_queues(arcs: Arcs, i: Indices, j: Indices, current: Floats, sizes: Floats, detours: Floats) -> Floats:
    """Return how much of each entry j takes, when the load at which the prices meet has no closed form.

    This is Newton's method on the logarithm of the ratio of the two marginal costs, safeguarded by bisection, for all
    entries at once. `current` is the amount of the entry that would give j the load that it has now. It may be below 0
    or above the entry's size.
    """
    # Prices rise with load, so the current prices already decide most entries.
    gaining = detours < arcs.prices[i] - arcs.prices[j]
    result: Floats = sizes * gaining
    entries = np.flatnonzero((sizes > 0) & np.where(gaining, current < sizes, current > 0))
    servers, taken = np.array([i[entries], j[entries]]), current[entries]
    travel = np.maximum(SIDES * detours[entries], 0.0)
    cost_at_i, cost_at_j = arcs.prices[servers] + travel
    slopes = arcs.slopes[servers]
    mismatch = np.minimum(np.abs(cost_at_j - cost_at_i), np.minimum(cost_at_i, cost_at_j))
    tolerance = MISMATCH_LEFT * mismatch + PRICE_TOLERANCE * cost_at_i
    low, high, size = np.full(entries.size, -np.inf), np.full(entries.size, np.inf), sizes[entries]
    searching = np.ones(entries.size, dtype=np.bool_)
    for step in range(MAX_NEWTON_STEPS):
        too_little = cost_at_j < cost_at_i
        low, high = np.where(too_little, taken, low), np.where(too_little, high, taken)
        with np.errstate(all="ignore"):
            newton = taken - np.log(cost_at_j / cost_at_i) / (slopes[0] / cost_at_i + slopes[1] / cost_at_j)
            newton = np.minimum(np.maximum(newton, 0), size)
        trusted = (low < newton) & (newton < high) & (step < FREE_NEWTON_STEPS or step % 2 == 0)
        halfway = (np.maximum(low, 0.0) + np.minimum(high, size)) / 2
        # An entry that is within its tolerance takes this last Newton step unchecked, and then leaves the search.
        result[entries] = taken = np.where(trusted, newton, np.where(searching, halfway, taken))
        if not searching.all():
            entries, servers, travel = entries[searching], servers[:, searching], travel[:, searching]
            taken, low, high, size, tolerance = (each[searching] for each in (taken, low, high, size, tolerance))
        if not entries.size:
            break
        loads = arcs.loads[servers] + SIDES * (taken - current[entries])
        _, prices, slopes = (each.reshape(2, -1) for each in arcs.problem.servers.curve(loads.ravel(), servers.ravel()))
        cost_at_i, cost_at_j = prices + travel
        can_move = np.where(cost_at_j < cost_at_i, taken < size, taken > 0)
        searching = can_move & (np.abs(cost_at_j - cost_at_i) > tolerance)
    return result
