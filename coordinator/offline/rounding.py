"""Tasks of different sizes: whole tasks to sites, as close to an origin's fractions as possible.

The error is the paper's, Σ_j |size given to j − r_ij|. Minimising it is NP-hard. A greedy start is improved by sharing
the tasks of two sites anew, and a small case is then searched in full.
"""

import itertools
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats, Indices

MAX_SEARCHED_TASKS = 24
MAX_SEARCH_STEPS = 200_000
# Two sites' tasks are shared anew this many at a time, by meeting in the middle of 2 × 2¹⁰ subsets.
TASKS_AT_ONCE = 20
TRIES_PER_SITE = 40
# An error below this share of the total size counts as none.
NO_ERROR = 1e-9


class Rounding(NamedTuple):
    sites: Indices
    """For each task, the positions in `targets` of its copies."""
    error: float
    proven: bool
    """Whether no assignment has a smaller error."""


def round_tasks(sizes: Floats, targets: Floats, copies: int = 1) -> Rounding:
    """Give each task `copies` different sites. The targets are positive, and sum to copies × the total size."""
    order = np.argsort(-sizes, kind="stable")
    sites = np.empty((sizes.size, copies), dtype=np.intp)
    room = targets.copy()
    for task in order.tolist():
        sites[task] = room.argmax() if copies == 1 else np.argpartition(-room, copies - 1)[:copies]
        room[sites[task]] -= sizes[task]
    enough = max(_least_error(sizes, targets), 0.0) + NO_ERROR * float(targets.sum())
    _improve_pairs(sizes, sites, room, enough)
    proven = bool(np.abs(room).sum() <= enough) or targets.size == copies
    if not proven and sizes.size <= MAX_SEARCHED_TASKS:
        sites[order], proven = _search(sizes[order].tolist(), targets.tolist(), sites[order], room, enough)
    given = np.bincount(sites.ravel(), sizes.repeat(copies), targets.size)
    return Rounding(np.sort(sites, axis=1), float(np.abs(given - targets).sum()), proven)


def _least_error(sizes: Floats, targets: Floats) -> float:
    """A lower bound: the largest task must go somewhere, and whole sizes add up to multiples of their divisor."""
    least = 2 * float(sizes.max() - targets.max())
    if sizes.any() and (sizes == sizes.round()).all():
        divisor = float(np.gcd.reduce(sizes.astype(np.int64)))
        parts = np.sort(targets % divisor)
        rounded_down = parts.size - round(parts.sum() / divisor)
        least = max(least, 2 * float(parts[:rounded_down].sum()))
    return least


def _improve_pairs(sizes: Floats, sites: Indices, room: Floats, enough: float) -> None:
    random = np.random.default_rng(0)
    held: list[set[int]] = [set() for _ in room]
    for task, places in enumerate(sites.tolist()):
        for site in places:
            held[site].add(task)
    for _ in range(min(TRIES_PER_SITE * room.size, 4 * sizes.size * room.size)):
        if np.abs(room).sum() <= enough or not room.min() < 0 < room.max():
            return
        over, under = (int(np.argmax(side * random.random(room.size))) for side in (-room, room))
        tasks = random.permutation(np.fromiter(held[over] ^ held[under], np.intp))[:TASKS_AT_ONCE]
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
    half = values.size // 2
    left, right = np.zeros(1), np.zeros(1)
    for value in values[:half]:
        left = np.concatenate((left, left + value))
    for value in values[half:]:
        right = np.concatenate((right, right + value))
    order = np.argsort(right)
    above = np.searchsorted(right[order], wanted - left)
    nearest = order[np.clip([above - 1, above], 0, right.size - 1)]
    side, first = np.unravel_index(np.abs(left + right[nearest] - wanted).argmin(), nearest.shape)
    return np.flatnonzero((int(first) | int(nearest[side, first]) << half) >> np.arange(values.size) & 1)


def _search(sizes: list[float], room: list[float], best: Indices, left: Floats, enough: float) -> tuple[Indices, bool]:
    """Branch and bound, largest task first. The error is twice the overflow, which only grows along a branch."""
    least, steps = float(np.abs(left).sum()) / 2, 0
    slack = NO_ERROR * sum(room)
    path: list[tuple[int, ...]] = []

    def descend(overflow: float) -> None:
        nonlocal best, least, steps
        if len(path) == len(sizes):
            best, least = np.array(path), overflow
            return
        size = sizes[len(path)]
        for places in itertools.combinations(sorted(range(len(room)), key=lambda site: -room[site]), best.shape[1]):
            steps += 1
            if steps > MAX_SEARCH_STEPS or 2 * least <= enough:
                return
            # Tasks of one size are interchangeable, so only one order of them is tried.
            if path and size == sizes[len(path) - 1] and sorted(places) < sorted(path[-1]):
                continue
            grown = overflow + sum(min(size, max(size - room[site], 0.0)) for site in places)
            if grown < least - slack:
                for site in places:
                    room[site] -= size
                path.append(places)
                descend(grown)
                path.pop()
                for site in places:
                    room[site] += size

    descend(0.0)
    return best, steps <= MAX_SEARCH_STEPS
