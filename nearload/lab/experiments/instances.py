"""The paper's random instances."""

import itertools
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.model.costs import LinearCost
from coordinator.offline.problem import Problem

HOMOGENEOUS, MEASURED = "homogeneous", "measured"
HOMOGENEOUS_MS = 20.0
MEAN_LOADS = (10, 20, 50, 200, 1000)
PEAK_LOAD = 100_000
SPEED_RANGE = (1.0, 5.0)
# Sites that share a measured host each lie this far behind it, so that no two are the same.
ACCESS_RANGE_MS = (0.5, 5.0)


class Case(NamedTuple):
    network: str
    sites: int
    loads: str
    """uniform, exponential or peak."""
    mean_load: float
    speeds: str = "uniform"
    """uniform, or constant at 1."""
    repeat: int = 0

    def random(self, seed: int) -> np.random.Generator:
        """A case draws the same numbers whichever other cases run."""
        return np.random.default_rng([seed, zlib.crc32(repr(tuple(self)).encode())])

    def problem(self, seed: int, measured: Floats | None) -> Problem:
        random, size = self.random(seed), self.sites
        speeds = random.uniform(*SPEED_RANGE, size) if self.speeds == "uniform" else np.ones(size)
        if self.loads == "peak":
            demand = np.where(np.arange(size) == random.integers(size), float(PEAK_LOAD), 0.0)
        elif self.loads == "uniform":
            demand = random.uniform(0, 2 * self.mean_load, size)
        else:
            demand = random.exponential(self.mean_load, size)
        if self.network == HOMOGENEOUS or measured is None:
            round_trips = np.full((size, size), HOMOGENEOUS_MS)
        else:
            round_trips = _network(measured, size, random)
        return Problem(round_trips, demand, [LinearCost(speed) for speed in speeds.tolist()])


def networks(measured: Floats | None) -> tuple[str, ...]:
    return (HOMOGENEOUS,) if measured is None else (HOMOGENEOUS, MEASURED)


def peak_case(network: str, sites: int, repeat: int = 0) -> Case:
    return Case(network, sites, "peak", PEAK_LOAD / sites, repeat=repeat)


def spread_cases(kinds: Iterable[str], sizes: Sequence[int], speeds: Iterable[str], repeats: int) -> list[Case]:
    """The paper's grid, without its peak."""
    grid = itertools.product(kinds, sizes, ("uniform", "exponential"), MEAN_LOADS, speeds, range(repeats))
    return list(itertools.starmap(Case, grid))


def _network(measured: Floats, size: int, random: np.random.Generator) -> Floats:
    """A random subset of the hosts. A larger network uses them all in turn, with an access delay for each site."""
    hosts = np.resize(random.permutation(len(measured)), size)
    round_trips: Floats = measured[np.ix_(hosts, hosts)]
    if size > len(measured):
        access = random.uniform(*ACCESS_RANGE_MS, size)
        round_trips += access
        round_trips += access[:, None]
    return round_trips
