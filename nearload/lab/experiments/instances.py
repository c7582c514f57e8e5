"""Random problem instances, drawn as in section VI-A of the paper. They all use its linear cost model."""

import itertools
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.model.costs import LinearCost
from coordinator.offline.problem import Problem

HOMOGENEOUS = "homogeneous"  # a network in which every round trip is HOMOGENEOUS_MS
MEASURED = "measured"  # a network drawn from a data set
HOMOGENEOUS_MS = 20.0
MEAN_LOADS = (10, 20, 50, 200, 1000)  # requests for each site
PEAK_LOAD = 100_000  # requests, all at one site
SPEED_RANGE = (1.0, 5.0)
# When there are more sites than measured hosts, each site adds a random delay from this range, so that no two coincide.
ACCESS_RANGE_MS = (0.5, 5.0)


class Case(NamedTuple):
    """The parameters of one random instance. The field names are also columns of the result files."""

    network: str
    sites: int
    loads: str
    """How demand is distributed over the sites: "uniform", "exponential", or "peak" (all at one site)."""
    mean_load: float
    speeds: str = "uniform"
    """The servers' speeds: "uniform" over SPEED_RANGE, or "constant" at 1."""
    repeat: int = 0

    def random(self, seed: int) -> np.random.Generator:
        """Return a generator for this case alone, so that its numbers do not depend on which other cases run."""
        return np.random.default_rng([seed, zlib.crc32(repr(tuple(self)).encode())])

    def problem(self, seed: int, measured: Floats | None) -> Problem:
        """Draw the instance. `measured` is the matrix that a MEASURED network is taken from."""
        random = self.random(seed)
        size = self.sites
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
    """Return the kinds of network that an experiment can run on."""
    return (HOMOGENEOUS,) if measured is None else (HOMOGENEOUS, MEASURED)


def peak_case(network: str, sites: int, repeat: int = 0) -> Case:
    return Case(network, sites, "peak", PEAK_LOAD / sites, repeat=repeat)


def grid_cases(kinds: Iterable[str], sizes: Sequence[int], speeds: Iterable[str], repeats: int) -> list[Case]:
    """Return every combination of the paper's parameters, except for the peak load."""
    grid = itertools.product(kinds, sizes, ("uniform", "exponential"), MEAN_LOADS, speeds, range(repeats))
    return list(itertools.starmap(Case, grid))


def _network(measured: Floats, size: int, random: np.random.Generator) -> Floats:
    """Return the round trips among a random subset of the measured hosts. A larger network reuses hosts."""
    hosts = np.resize(random.permutation(len(measured)), size)
    round_trips: Floats = measured[np.ix_(hosts, hosts)]
    if size > len(measured):
        access = random.uniform(*ACCESS_RANGE_MS, size)
        round_trips += access
        round_trips += access[:, None]
    return round_trips
