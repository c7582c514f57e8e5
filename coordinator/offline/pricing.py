"""Arc generation: of the m² arcs, a program holds only those that prices have called for."""

import numpy as np
from scipy import sparse

from coordinator.model.arrays import Floats, Indices, Mask
from coordinator.offline.problem import Problem

ROWS_AT_ONCE = 256
NEAR_MS = 1.0


def incidence(ends: Indices, size: int, weights: Floats | None = None) -> sparse.csc_matrix:
    """The matrix that sums arcs by one of their ends."""
    values = np.ones(ends.size) if weights is None else weights
    return sparse.csc_matrix((values, ends, np.arange(ends.size + 1)), shape=(size, ends.size))


def add_wanted_arcs(problem: Problem, chosen: Mask, prices: Floats, levels: Floats, random: np.random.Generator) -> int:
    """Mark new arcs on which a request would cost less than its origin's level, and count them.

    Each origin and each server gets its best arc, and one drawn in proportion to the saving. Without the draw, all
    origins of a uniform network would ask for the same server, round after round.

    An overloaded queue saves about as much at any server, and arcs all over the map make a program slow to factorise.
    So between queues there is only the draw, and it favours short arcs.
    """
    size, before = len(problem), np.count_nonzero(chosen)
    columns = np.arange(size)
    best, best_origin = np.zeros((2, size)), np.zeros((2, size), dtype=np.intp)
    for first in range(0, size, ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        savings = np.maximum(levels[rows, None] - prices - problem.round_trips[rows], 0.0)
        savings[chosen[rows]] = 0.0
        odds = savings * problem.demand[rows, None]
        if not problem.servers.linear:
            odds /= np.square(problem.round_trips[rows] + NEAR_MS)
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
    """A solver's shares without its rounding error: within 0 and 1 / R, and summing to 1 for each origin."""
    most = 1 / problem.replicas
    shares = shares.clip(0.0, most)
    # Scaling keeps a tiny share tiny, which matters where it is all the load of a small server.
    for _ in range(problem.replicas + 1):
        missing = 1 - np.bincount(origins, shares, len(problem))[origins]
        scaled = shares * ((missing < 0) | (shares < most))
        sums = np.bincount(origins, scaled, len(problem))[origins]
        shares = np.minimum(shares + missing * scaled / np.where(sums > 0, sums, 1.0), most)
    return shares
