"""Rounds a fractional solution to whole tasks of different sizes (the paper's Section VII).

A solution gives each site a *target*: the amount of one origin's work that it should run. The error of an assignment is
the sum over the sites of |size assigned − target|. Minimising it is a multiple subset-sum problem, which is NP-hard,
so:

1. Greedily give each task, largest first, to the site with the most *room* (target minus size assigned).
2. Improve by local search: swap the best subset of tasks between an overfull site and an underfull one.
3. If the tasks are few and the error is still above a lower bound, search exhaustively by branch and bound.
"""

import itertools
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats, Indices

# Branch and bound is tried up to this many tasks, and gives up after this many steps.
MAX_SEARCHED_TASKS, MAX_SEARCH_STEPS = 24, 200_000
TASKS_PER_SWAP = 20  # one swap considers every subset of this many tasks, as 2 × 2¹⁰ half-subsets
SWAPS_PER_SITE = 40  # the local search tries this many swaps for each site
ERROR_TOLERANCE = 1e-9  # an error below this share of the total size counts as none


class Rounding(NamedTuple):
    """An assignment of tasks to sites."""

    sites: Indices
    """For each task, the positions in `targets` of its copies."""
    error: float
    proven: bool
    """Whether it is proven that no assignment has a smaller error."""


def round_tasks(sizes: Floats, targets: Floats, copies: int = 1) -> Rounding:
    """Give each task `copies` different sites. The targets must be positive, and sum to `copies` × the total size."""
    order = np.argsort(-sizes, kind="stable")
    sites = np.empty((sizes.size, copies), dtype=np.intp)
    room = targets.copy()
    for task in order.tolist():
        sites[task] = room.argmax() if copies == 1 else np.argpartition(-room, copies - 1)[:copies]
        room[sites[task]] -= sizes[task]
    enough = max(_error_lower_bound(sizes, targets), 0.0) + ERROR_TOLERANCE * float(targets.sum())
    _improve_pairs(sizes, sites, room, enough)
    proven = bool(np.abs(room).sum() <= enough) or targets.size == copies
    if not proven and sizes.size <= MAX_SEARCHED_TASKS:
        sites[order], proven = _branch_and_bound(sizes[order].tolist(), targets.tolist(), sites[order], room, enough)
    given = np.bincount(sites.ravel(), sizes.repeat(copies), targets.size)
    return Rounding(np.sort(sites, axis=1), float(np.abs(given - targets).sum()), proven)


def _error_lower_bound(sizes: Floats, targets: Floats) -> float:
    """Bound the error: the largest task must go somewhere, and integer sizes add up to multiples of their gcd."""
    least = 2 * float(sizes.max() - targets.max())
    if sizes.any() and (sizes == sizes.round()).all():
        divisor = float(np.gcd.reduce(sizes.astype(np.int64)))
        parts = np.sort(targets % divisor)
        rounded_down = parts.size - round(parts.sum() / divisor)
        least = max(least, 2 * float(parts[:rounded_down].sum()))
    return least


def _improve_pairs(sizes: Floats, sites: Indices, room: Floats, enough: float) -> None:
    """Swap tasks between random pairs of sites until the error is down to `enough`. Changes `sites` and `room`."""
    random = np.random.default_rng(0)
    held: list[set[int]] = [set() for _ in room]
    for task, chosen_sites in enumerate(sites.tolist()):
        for site in chosen_sites:
            held[site].add(task)
    for _ in range(min(SWAPS_PER_SITE * room.size, 4 * sizes.size * room.size)):
        if np.abs(room).sum() <= enough or not room.min() < 0 < room.max():
            return
        over, under = (int(np.argmax(side * random.random(room.size))) for side in (-room, room))
        tasks = random.permutation(np.fromiter(held[over] ^ held[under], np.intp))[:TASKS_PER_SWAP]
        leaving = np.array([task in held[over] for task in tasks.tolist()], dtype=np.bool_)
        shifts = np.where(leaving, sizes[tasks], -sizes[tasks])
        # Any net shift between the two sites' errors is equally good, so aim at the middle.
        picked = _closest_subset(shifts, (room[under] - room[over]) / 2)
        shift = float(shifts[picked].sum())
        if abs(room[over] + shift) + abs(room[under] - shift) > room[under] - room[over]:
            continue
        room[over] += shift
        room[under] -= shift
        for task, leaves in zip(tasks[picked].tolist(), leaving[picked].tolist(), strict=True):
            old, new = (over, under) if leaves else (under, over)
            sites[task, sites[task] == old] = new
            held[old].remove(task)
            held[new].add(task)


def _closest_subset(values: Floats, wanted: float) -> Indices:
    """Return the positions of the values whose sum is closest to `wanted`, by meet in the middle."""
    half = values.size // 2
    # Each half's subset sums. The bits of a sum's position say which values are in it.
    left, right = np.zeros(1), np.zeros(1)
    for value in values[:half]:
        left = np.concatenate((left, left + value))
    for value in values[half:]:
        right = np.concatenate((right, right + value))
    order = np.argsort(right)
    above = np.searchsorted(right[order], wanted - left)
    nearest = order[np.clip([above - 1, above], 0, right.size - 1)]
    side, first = np.unravel_index(np.abs(left + right[nearest] - wanted).argmin(), nearest.shape)
    bits = int(first) | (int(nearest[side, first]) << half)
    return np.flatnonzero((bits >> np.arange(values.size)) & 1)


def _branch_and_bound(
    sizes: list[float], room: list[float], best: Indices, left: Floats, enough: float
) -> tuple[Indices, bool]:
    """Search for a better assignment than `best`, under which the sites have the room `left`.

    `sizes` must be descending. The error is twice the total overflow of the sites, which only grows along a branch.
    Returns the best assignment found, and whether the search was completed.
    """
    least, steps = float(np.abs(left).sum()) / 2, 0
    slack = ERROR_TOLERANCE * sum(room)
    path: list[tuple[int, ...]] = []

    def descend(overflow: float) -> None:
        nonlocal best, least, steps
        if len(path) == len(sizes):
            best, least = np.array(path), overflow
            return
        size = sizes[len(path)]
        roomiest_first = sorted(range(len(room)), key=lambda site: -room[site])
        for chosen_sites in itertools.combinations(roomiest_first, best.shape[1]):
            steps += 1
            if steps > MAX_SEARCH_STEPS or 2 * least <= enough:
                return
            # Tasks of one size are interchangeable, so only one order of them is tried.
            if path and size == sizes[len(path) - 1] and sorted(chosen_sites) < sorted(path[-1]):
                continue
            grown = overflow + sum(min(size, max(size - room[site], 0.0)) for site in chosen_sites)
            if grown < least - slack:
                for site in chosen_sites:
                    room[site] -= size
                path.append(chosen_sites)
                descend(grown)
                path.pop()
                for site in chosen_sites:
                    room[site] += size

    descend(0.0)
    return best, steps <= MAX_SEARCH_STEPS
