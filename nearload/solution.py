"""The answer to a problem, and what follows from it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.offline import cycles, nash
from coordinator.offline.distance_bound import distance_bound
from coordinator.offline.problem import Problem


@dataclass(frozen=True, eq=False)
class Solution:
    """Arrays are in the order of `problem.names`, and loads in the unit of `problem.demand`."""

    problem: Problem = field(repr=False)
    flows: Floats = field(repr=False)
    """r_ij: the load that site i runs at site j. Every copy counts."""
    method: str
    iterations: int
    converged: bool
    """Whether the method reached its tolerance."""

    @cached_property
    def fractions(self) -> Floats:
        """ρ_ij. Each row sums to 1. A site without demand has the row that its first request would follow."""
        problem, sent = self.problem, self.flows.sum(axis=1, keepdims=True)
        fractions: Floats = np.divide(self.flows, sent, out=np.zeros_like(self.flows), where=sent > 0)
        for origin in np.flatnonzero(sent == 0):
            offers = self.prices + problem.round_trips[origin]
            offers[origin] = np.nextafter(offers[origin], -np.inf)
            best = np.argsort(offers, kind="stable")[: min(problem.replicas, np.isfinite(offers).sum())]
            fractions[origin, best] = 1 / best.size
        return fractions

    @cached_property
    def loads(self) -> Floats:
        loads: Floats = self.flows.sum(axis=0)
        return loads

    @cached_property
    def prices(self) -> Floats:
        """What one more request at each site would cost everyone, in ms."""
        return self.problem.servers.curve(self.loads)[1]

    @cached_property
    def total_cost(self) -> float:
        return self.problem.total_cost(self.flows)

    @cached_property
    def gap(self) -> float:
        """A proven bound on (total cost − optimum) / total cost."""
        return self.problem.gap(self.flows)

    @cached_property
    def latency_ms(self) -> Floats:
        """The mean time of each site's own requests, travel included. NaN for a site without demand."""
        sent = self.flows.sum(axis=1)
        return self.problem.site_times(self.flows, self.problem.servers.true_ms(self.loads)) / np.where(
            sent > 0, sent, np.nan
        )

    @cached_property
    def alone_ms(self) -> Floats:
        """The same if each site stayed alone and ran one copy of each request. inf where its queue has no end."""
        demand, servers = self.problem.demand, self.problem.servers
        return np.where(demand > 0, np.where(servers.overloaded(demand), np.inf, servers.true_ms(demand)), np.nan)

    def regret(self) -> float:
        """The largest share of its own cost that a site could save by itself: 0 at a Nash equilibrium."""
        return nash.regret(self.problem, self.flows)

    def cycle_saving(self) -> float:
        """How much of the total cost is due to negative cycles: 0 if there are none."""
        return cycles.cycle_saving(self.problem, self.flows)

    def without_cycles(self) -> "Solution":
        """The same loads, reached with the least travel."""
        flows = cycles.without_cycles(self.problem, self.flows)
        return Solution(self.problem, flows, self.method, self.iterations, self.converged)

    def distance_bound(self) -> float | None:
        """Proposition 1's bound on Σ|r_ij − r*_ij|, in requests. It is proven only where there is no negative cycle.

        None for queues and for replicas, which the proposition does not cover.
        """
        covered = self.problem.servers.linear and self.problem.replicas == 1
        return distance_bound(self.problem, self.flows) if covered else None
