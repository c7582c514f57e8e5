"""MinE (Algorithm 2) with the whole problem in view, so that each server can judge its partners exactly."""

import itertools
from collections.abc import Iterator

import numpy as np

from coordinator.model.arrays import Indices
from coordinator.offline.arcs import Arcs
from coordinator.offline.cycles import without_cycles
from coordinator.offline.partners import best_exchanges, best_partner
from coordinator.offline.problem import Problem

# The paper removes cycles every second iteration.
CYCLE_PERIOD = 2
# A gain below this share of the mean cost of a server is rounding error.
LEAST_GAIN = 1e-15
CHOICES_PER_TURN = 3
MAX_PAIRS_AT_ONCE = 250_000


def mine_iterations(
    problem: Problem, random: np.random.Generator, *, one_exchange: bool = False, remove_cycles: bool = False
) -> Iterator[Arcs]:
    """The state after each iteration, until one changes nothing. It is valid until the next is asked for.

    In an iteration the servers take turns in random order. With `one_exchange`, a server that has been in an exchange
    sits out the rest of the iteration, as when all act at the same time.
    """
    arcs, at_once = Arcs(problem, problem.nearest_flows()), 1
    for iteration in itertools.count(1):
        least_gain = LEAST_GAIN * arcs.total_cost() / len(problem)
        order = random.permutation(len(problem))
        if problem.servers.linear or one_exchange:
            changed = _turns_in_line(arcs, order, least_gain, one_exchange)
        else:
            changed, at_once = _turns_at_once(arcs, order, least_gain, at_once)
        if not changed:
            return
        if remove_cycles and iteration % CYCLE_PERIOD == 0:
            arcs = Arcs(problem, without_cycles(problem, arcs.flows))
        yield arcs


def _turns_in_line(arcs: Arcs, order: Indices, least_gain: float, one_exchange: bool) -> bool:
    untouched = np.ones(order.size, dtype=np.bool_)
    for server in order.tolist():
        if one_exchange and not untouched[server]:
            continue
        partner = best_partner(arcs, server, least_gain, untouched if one_exchange else None)
        if partner is not None:
            arcs.exchange(server, partner)
            untouched[server] = untouched[partner] = False
    return not untouched.all()


def _turns_at_once(arcs: Arcs, waiting: Indices, least_gain: float, at_once: int) -> tuple[bool, int]:
    """The next few servers choose together. Where choices clash, the greater gain wins, and the other chooses again.

    Between queues a turn needs a root search, which costs numpy about as much for a hundred turns as for one.
    Returns whether anything changed, and how many servers may choose together next.
    """
    changed, most = False, min(waiting.size, -(-MAX_PAIRS_AT_ONCE // waiting.size))
    while waiting.size:
        choosing, waiting = waiting[:at_once], waiting[at_once:]
        found, best = best_exchanges(arcs, choosing, least_gain)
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
            found.carry_out(arcs, chosen)
            changed = True
        waiting = np.concatenate((np.array(again, dtype=np.intp), waiting))
        if choosing.size == at_once:
            # While all want the same overloaded partner, most choices would be wasted.
            at_once = min(CHOICES_PER_TURN * (at_once - len(again)), most)
    return changed, at_once
