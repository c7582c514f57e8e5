"""Flows as a list of arcs. A solution uses a few arcs a site, so MinE never walks the whole matrix."""

import numpy as np

from coordinator.model.arrays import Floats, Indices, places
from coordinator.model.pair_step import pair_step
from coordinator.offline.problem import Problem


class Arcs:
    """Arc n carries `amounts[n]` from `origins[n]` to `servers[n]`, over the round trip `trips[n]`."""

    def __init__(self, problem: Problem, flows: Floats) -> None:
        self.problem = problem
        self.flows = flows.copy()
        """The same as a matrix, to look an arc up by its ends."""
        self.origins, self.servers = places(flows > 0)
        self.amounts = flows[self.origins, self.servers]
        self.trips = problem.round_trips[self.origins, self.servers]
        self.loads = flows.sum(axis=0)
        self.costs, self.prices, self.slopes = problem.servers.curve(self.loads)

    def total_cost(self) -> float:
        return float(self.costs.sum() + self.amounts @ self.trips)

    def into(self, servers: Indices) -> tuple[Indices, Indices]:
        """The arcs into these servers, which may repeat: for each, the position in `servers`, and the arc."""
        size = len(self.problem)
        if servers.size == 1:
            arcs = np.flatnonzero(self.servers == servers[0])
            return np.zeros_like(arcs), arcs
        order = np.argsort(self.servers.astype(np.min_scalar_type(size)), kind="stable")
        counts = np.bincount(self.servers, minlength=size)
        ends, counts = np.cumsum(counts)[servers], counts[servers]
        positions = np.arange(servers.size).repeat(counts)
        return positions, order[(ends - np.cumsum(counts))[positions] + np.arange(positions.size)]

    def exchange(self, i: int, j: int) -> None:
        """Run Algorithm 1 between two servers."""
        problem, pair = self.problem, np.array([[i], [j]])
        origins = np.unique(self.origins[(self.servers == i) | (self.servers == j)])
        held, trips = self.flows[origins, pair], problem.round_trips[origins, pair]
        most = problem.demand[origins] if problem.replicas > 1 else None
        at_j = pair_step(problem.costs[i], problem.costs[j], held[0], held[1], trips[0], trips[1], most=most)
        self.share(origins, np.full_like(origins, i), np.full_like(origins, j), at_j)

    def share(self, origins: Indices, i: Indices, j: Indices, at_j: Floats) -> None:
        """Give j so much of what each origin has at i and j. Every arc into those servers is named, and only once."""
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
        self.trips = np.concatenate((self.trips[kept], self.problem.round_trips[origins, servers]))
        sites = np.flatnonzero(changed)
        self.loads[sites] = np.bincount(servers, amounts, changed.size)[sites]
        self.costs[sites], self.prices[sites], self.slopes[sites] = self.problem.servers.curve(self.loads[sites], sites)
