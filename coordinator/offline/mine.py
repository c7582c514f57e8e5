"""MinE (Algorithm 2) with the whole problem in view, so that each server finds its best partner exactly."""

import itertools
from collections.abc import Iterator

import numpy as np

from coordinator.offline.arcs import Arcs
from coordinator.offline.cycles import without_cycles
from coordinator.offline.partners import best_partner
from coordinator.offline.problem import Problem

# The paper removes cycles every second iteration.
CYCLE_PERIOD = 2
# A gain below this share of the mean cost of a server is rounding error.
LEAST_GAIN = 1e-15


def mine_iterations(
    problem: Problem, random: np.random.Generator, *, one_exchange: bool = False, remove_cycles: bool = False
) -> Iterator[Arcs]:
    """The state after each iteration, until one changes nothing. It is valid until the next is asked for.

    In an iteration the servers take turns in random order. With `one_exchange`, a server that has been in an exchange
    sits out the rest of the iteration, as when all act at the same time.
    """
    arcs = Arcs(problem, problem.nearest_flows())
    for iteration in itertools.count(1):
        least_gain = LEAST_GAIN * arcs.total_cost() / len(problem)
        untouched = np.ones(len(problem), dtype=np.bool_)
        for server in random.permutation(len(problem)).tolist():
            if one_exchange and not untouched[server]:
                continue
            partner = best_partner(arcs, server, least_gain, untouched if one_exchange else None)
            if partner is not None:
                arcs.exchange(server, partner)
                untouched[server] = untouched[partner] = False
        if untouched.all():
            return
        if remove_cycles and iteration % CYCLE_PERIOD == 0:
            arcs = Arcs(problem, without_cycles(problem, arcs.flows()))
        yield arcs
