"""MinE, the paper's Algorithm 2, run offline.

Each server in turn finds the partner with which an *exchange* would lower the total cost most, and the two share their
load anew by the pair step (Algorithm 1). Live sites must estimate the best partner from gossip. Here the whole problem
is in view, so `partners.py` computes the gains.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from coordinator.model.arrays import Indices
from coordinator.offline.arcs import Arcs
from coordinator.offline.cycles import without_cycles
from coordinator.offline.partners import best_exchanges, best_partner
from coordinator.offline.problem import Problem

CYCLE_PERIOD = 2  # iterations between removals of negative cycles, as in the paper's experiments
MIN_GAIN = 1e-15  # a gain below this share of the mean cost of a server is rounding error
BATCH_GROWTH = 3  # the next batch is this many times the number of servers whose choice did not clash
MAX_BATCH_PAIRS = 250_000  # servers in a batch times possible partners; bounds the size of the arrays


def mine_iterations(
    problem: Problem, random: np.random.Generator, *, one_exchange: bool = False, remove_cycles: bool = False
) -> Iterator[Arcs]:
    """Yield the state after each iteration, until one changes nothing. The next iteration changes that state in place.

    In an iteration the servers take turns in random order. With `one_exchange`, a server that has been in an exchange
    sits out the rest of the iteration, as it would if all servers acted at the same time.
    """
    arcs, batch_size = Arcs(problem, problem.nearest_flows()), 1
    for iteration in itertools.count(1):
        min_gain = MIN_GAIN * arcs.total_cost() / len(problem)
        order = random.permutation(len(problem))
        if problem.servers.linear or one_exchange:
            changed = _sequential_turns(arcs, order, min_gain, one_exchange)
        else:
            changed, batch_size = _batched_turns(arcs, order, min_gain, batch_size)
        if not changed:
            return
        if remove_cycles and iteration % CYCLE_PERIOD == 0:
            arcs = Arcs(problem, without_cycles(problem, arcs.flows))
        yield arcs


def _sequential_turns(arcs: Arcs, order: Indices, min_gain: float, one_exchange: bool) -> bool:
    """Give each server its turn, one after another. Return whether any flow changed."""
    untouched = np.ones(order.size, dtype=np.bool_)
    for server in order.tolist():
        if one_exchange and not untouched[server]:
            continue
        partner = best_partner(arcs, server, min_gain, untouched if one_exchange else None)
        if partner is not None:
            arcs.exchange(server, partner)
            untouched[server] = untouched[partner] = False
    return not untouched.all()


def _batched_turns(arcs: Arcs, waiting: Indices, min_gain: float, batch_size: int) -> tuple[bool, int]:
    """Give each server its turn, in batches that choose their partners together.

    Between queues a turn needs a root search, which costs NumPy about as much for a hundred turns as for one. Where two
    choices share a server, the greater gain wins and the loser chooses again in the next batch. Returns whether any
    flow changed, and the batch size to go on with.
    """
    changed = False
    max_batch_size = min(waiting.size, math.ceil(MAX_BATCH_PAIRS / waiting.size))
    while waiting.size:
        choosing, waiting = waiting[:batch_size], waiting[batch_size:]
        found, best = best_exchanges(arcs, choosing, min_gain)
        taken: set[int] = set()
        chosen, again = [], []
        if found and best.size:
            best = best[np.argsort(-found.gains[best])]
            for pair, i, j in zip(best.tolist(), found.i[best].tolist(), found.j[best].tolist(), strict=True):
                if i in taken or j in taken:
                    again.append(i)
                else:
                    taken.update((i, j))
                    chosen.append(pair)
            found.apply(arcs, chosen)
            changed = True
        waiting = np.concatenate((np.array(again, dtype=np.intp), waiting))
        if choosing.size == batch_size:
            # Batches stay small while all servers want the same overloaded partner, since most choices are wasted.
            batch_size = min(BATCH_GROWTH * (batch_size - len(again)), max_batch_size)
    return changed, batch_size
