"""The working state of the offline MinE solver: the flows, kept as a sparse list of arcs.

An *arc* is a pair of an origin (where requests enter) and a server (where they run) with a positive flow. A solution
has only a few arcs for each site, so with this list a step of MinE need not walk the whole flow matrix.
"""

import numpy as np

from coordinator.model.arrays import Floats, Indices, nonzero_2d
from coordinator.model.pair_step import pair_step
from coordinator.offline.problem import Problem


class Arcs:
    """Arc n carries the flow `amounts[n]` from `origins[n]` to `servers[n]`, over `round_trips[n]`.

    `loads`, `costs`, `prices` (marginal costs) and `slopes` (their derivatives) have one element for each server, and
    follow every change of the flows.
    """

    def __init__(self, problem: Problem, flows: Floats) -> None:
        self.problem = problem
        self.flows = flows.copy()
        """The same flows as a matrix, to look an arc up by its ends."""
        self.origins, self.servers = nonzero_2d(flows > 0)
        self.amounts = flows[self.origins, self.servers]
        self.round_trips = problem.round_trips[self.origins, self.servers]
        self.loads = flows.sum(axis=0)
        self.costs, self.prices, self.slopes = problem.servers.curve(self.loads)

    def total_cost(self) -> float:
        return float(self.costs.sum() + self.amounts @ self.round_trips)

    def into(self, servers: Indices) -> tuple[Indices, Indices]:
        """Find the arcs into `servers`, which may repeat. For each, return its position in `servers` and its number."""
        size = len(self.problem)
        if servers.size == 1:
            arcs = np.flatnonzero(self.servers == servers[0])
            return np.zeros_like(arcs), arcs
        # Group the arcs by server, then list each wanted group. NumPy sorts small integer types by radix sort.
        order = np.argsort(self.servers.astype(np.min_scalar_type(size)), kind="stable")
        counts = np.bincount(self.servers, minlength=size)
        ends, counts = np.cumsum(counts)[servers], counts[servers]
        positions = np.arange(servers.size).repeat(counts)
        return positions, order[(ends - np.cumsum(counts))[positions] + np.arange(positions.size)]

    def exchange(self, i: int, j: int) -> None:
        """Rebalance servers i and j by the pair step, the paper's Algorithm 1."""
        problem, pair = self.problem, np.array([[i], [j]])
        origins = np.unique(self.origins[(self.servers == i) | (self.servers == j)])
        at_i, at_j = self.flows[origins, pair]
        to_i, to_j = problem.round_trips[origins, pair]
        max_flow = problem.demand[origins] if problem.replicas > 1 else None
        at_j = pair_step(problem.costs[i], problem.costs[j], at_i, at_j, to_i, to_j, max_flow=max_flow)
        self.split(origins, np.full_like(origins, i), np.full_like(origins, j), at_j)

    def split(self, origins: Indices, i: Indices, j: Indices, at_j: Floats) -> None:
        """For each n, give `j[n]` the flow `at_j[n]` of `origins[n]`, and `i[n]` the rest of what the two had of it.

        The arguments must cover every arc into the servers that they name, exactly once.
        """
        at_i = self.flows[origins, i] + self.flows[origins, j] - at_j
        origins, servers = np.concatenate((origins, origins)), np.concatenate((i, j))
        self.flows[origins, servers] = amounts = np.maximum(np.concatenate((at_i, at_j)), 0.0)
        changed = np.zeros(len(self.problem), dtype=np.bool_)
        changed[servers] = True
        kept, used = ~changed[self.servers], amounts > 0
        origins, servers, amounts = origins[used], servers[used], amounts[used]
        self.origins = np.concatenate((self.origins[kept], origins))
        self.servers = np.concatenate((self.servers[kept], servers))
        self.amounts = np.concatenate((self.amounts[kept], amounts))
        self.round_trips = np.concatenate((self.round_trips[kept], self.problem.round_trips[origins, servers]))
        sites = np.flatnonzero(changed)
        self.loads[sites] = np.bincount(servers, amounts, changed.size)[sites]
        self.costs[sites], self.prices[sites], self.slopes[sites] = self.problem.servers.curve(self.loads[sites], sites)
