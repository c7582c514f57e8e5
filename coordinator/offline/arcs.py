"""Flows as a list of arcs. A solution uses a few arcs a site, so MinE never touches the whole matrix."""

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.model.pair_step import pair_step
from coordinator.offline.problem import Problem


class Arcs:
    """Arc n carries `amounts[n]` from `origins[n]` to `servers[n]`, over the round trip `trips[n]`."""

    def __init__(self, problem: Problem, flows: Floats) -> None:
        self.problem = problem
        self.origins, self.servers = np.nonzero(flows > 0)
        self.amounts = flows[self.origins, self.servers]
        self.trips = problem.round_trips[self.origins, self.servers]
        self.loads = flows.sum(axis=0)
        self.costs, self.prices, _ = problem.servers.curve(self.loads)

    def total_cost(self) -> float:
        return float(self.costs.sum() + self.amounts @ self.trips)

    def flows(self) -> Floats:
        flows = np.zeros_like(self.problem.round_trips)
        flows[self.origins, self.servers] = self.amounts
        return flows

    def exchange(self, i: int, j: int) -> None:
        """Run Algorithm 1 between two servers."""
        problem = self.problem
        involved = (self.servers == i) | (self.servers == j)
        origins, rows = np.unique(self.origins[involved], return_inverse=True)
        held = np.zeros((2, origins.size))
        held[(self.servers[involved] == j).astype(np.intp), rows] = self.amounts[involved]
        trips = problem.round_trips[origins, [[i], [j]]]
        most = problem.demand[origins] if problem.replicas > 1 else None
        at_j = pair_step(problem.costs[i], problem.costs[j], held[0], held[1], trips[0], trips[1], most=most)
        held = np.array([held.sum(axis=0) - at_j, at_j])

        sides, rows = np.nonzero(held > 0)
        kept = ~involved
        self.origins = np.concatenate((self.origins[kept], origins[rows]))
        self.servers = np.concatenate((self.servers[kept], np.where(sides, j, i)))
        self.amounts = np.concatenate((self.amounts[kept], held[sides, rows]))
        self.trips = np.concatenate((self.trips[kept], trips[sides, rows]))
        for server, load in zip((i, j), held.sum(axis=1).tolist(), strict=True):
            self.loads[server] = load
            self.costs[server], self.prices[server], _ = problem.costs[server].curve(load)
