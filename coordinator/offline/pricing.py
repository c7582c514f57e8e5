"""Column generation, for the programs that `optimal.py` and `cycles.py` solve.

An *arc* is a pair of an origin (where requests enter) and a server (where they run), and its flow is one variable of
the program. With m sites there are m² arcs, but a solution uses only a few for each site. So a program starts with a
few arcs, and after each solution the pricing step adds arcs of negative reduced cost: those on which the server's
price plus the round trip is below what the origin pays now.
"""

import numpy as np
from scipy import sparse

from coordinator.model.arrays import Floats, Indices, Mask
from coordinator.offline.problem import Problem

ROWS_PER_BLOCK = 256  # origins priced at a time, so that the temporary arrays stay small
ROUND_TRIP_OFFSET_MS = 1.0  # added to a round trip before dividing by it


def incidence(ends: Indices, size: int, weights: Floats | None = None) -> sparse.csc_matrix:
    """Return the matrix that sums the arcs' flows by site, given each arc's origin or each arc's server as `ends`."""
    values = np.ones(ends.size) if weights is None else weights
    return sparse.csc_matrix((values, ends, np.arange(ends.size + 1)), shape=(size, ends.size))


def add_wanted_arcs(problem: Problem, chosen: Mask, prices: Floats, levels: Floats, random: np.random.Generator) -> int:
    """Add to `chosen` some arcs that would save their origin time, and return how many were added.

    `prices` has each server's marginal cost, and `levels` what each origin now pays for a request. Each origin and each
    server gets its best arc, and another drawn at random in proportion to the saving. Without the draw, all origins of
    a uniform network would ask for the same server, round after round.

    An overloaded queue saves about as much at any server, and arcs all over the map make a program slow to factorise.
    So between queues there is only the draw, and it favours short arcs.
    """
    size, before = len(problem), np.count_nonzero(chosen)
    columns = np.arange(size)
    # For each kind of score (the saving, the draw) and each server: the best score so far, and its origin.
    best, best_origin = np.zeros((2, size)), np.zeros((2, size), dtype=np.intp)
    for first in range(0, size, ROWS_PER_BLOCK):
        rows = slice(first, first + ROWS_PER_BLOCK)
        savings = np.maximum(levels[rows, None] - prices - problem.round_trips[rows], 0.0)
        savings[chosen[rows]] = 0.0
        odds = savings * problem.demand[rows, None]
        if not problem.servers.linear:
            odds /= np.square(problem.round_trips[rows] + ROUND_TRIP_OFFSET_MS)
        # The largest of weight / Exp(1) is a draw in proportion to the weights.
        odds /= random.standard_exponential(savings.shape, np.float32) + 1e-9
        for kind, scores in enumerate((savings, odds) if problem.servers.linear else (odds,)):
            favourites = scores.argmax(axis=1)
            wanting = np.flatnonzero(scores[np.arange(favourites.size), favourites] > 0)
            chosen[first + wanting, favourites[wanting]] = True
            origins = scores.argmax(axis=0)
            better = scores[origins, columns] > best[kind]
            best[kind, better], best_origin[kind, better] = scores[origins, columns][better], first + origins[better]
    kinds, servers = np.nonzero(best > 0)
    chosen[best_origin[kinds, servers], servers] = True
    return int(np.count_nonzero(chosen) - before)


def fit_rows(problem: Problem, origins: Indices, shares: Floats) -> Floats:
    """Remove a solver's rounding error from the arcs' shares: each origin's sum to 1, and none exceeds 1 / replicas."""
    max_share = 1 / problem.replicas
    shares = shares.clip(0.0, max_share)
    # Scaling keeps a tiny share tiny, which matters where it is all the load of a small server.
    for _ in range(problem.replicas + 1):
        missing = 1 - np.bincount(origins, shares, len(problem))[origins]
        scaled = shares * ((missing < 0) | (shares < max_share))
        sums = np.bincount(origins, scaled, len(problem))[origins]
        shares = np.minimum(shares + missing * scaled / np.where(sums > 0, sums, 1.0), max_share)
    return shares
