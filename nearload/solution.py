"""`Solution`, the result of `nearload.solve`, and the figures that follow from it. It is part of the public API.

The notation is that of the paper (Skowron and Rzadca, arXiv 1212.0421). Site i sends the *flow* r_ij of its requests to
run at site j. Its *relay fractions* ρ_ij are the same as shares of all that it sends, and make up its *row*. A
*negative cycle* is a set of flows that could be rerouted over shorter round trips without changing any site's load.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from coordinator.model.arrays import Floats
from coordinator.offline import cycles, nash
from coordinator.offline.distance_bound import distance_bound
from coordinator.offline.problem import Problem


@dataclass(frozen=True, eq=False)
class Solution:
    """A plan for where each site's requests run.

    Arrays are in the order of `problem.names`, and loads are in the unit of `problem.demand`.
    """

    problem: Problem = field(repr=False)
    flows: Floats = field(repr=False)
    """r_ij: the load that site i runs at site j. With replicas, every copy of a request counts."""
    method: str
    iterations: int
    converged: bool
    """Whether the method reached its tolerance."""

    @cached_property
    def fractions(self) -> Floats:
        """ρ_ij. Each row sums to 1. A site without demand has the row that its first request would follow."""
        problem = self.problem
        sent = self.flows.sum(axis=1, keepdims=True)
        fractions: Floats = np.divide(self.flows, sent, out=np.zeros_like(self.flows), where=sent > 0)
        for origin in np.flatnonzero(sent == 0):
            marginal_ms = self.prices + problem.round_trips[origin]
            marginal_ms[origin] = np.nextafter(marginal_ms[origin], -np.inf)  # in a tie, the request stays local
            best = np.argsort(marginal_ms, kind="stable")[: min(problem.replicas, np.isfinite(marginal_ms).sum())]
            fractions[origin, best] = 1 / best.size
        return fractions

    @cached_property
    def loads(self) -> Floats:
        """The load that each site runs, from all origins."""
        loads: Floats = self.flows.sum(axis=0)
        return loads

    @cached_property
    def prices(self) -> Floats:
        """Each site's marginal cost: the delay that one more request there adds to all requests together, in ms."""
        return self.problem.servers.curve(self.loads)[1]

    @cached_property
    def total_cost(self) -> float:
        """The total delay of all requests, in travel and at the sites. This is what the optimum minimises."""
        return self.problem.total_cost(self.flows)

    @cached_property
    def gap(self) -> float:
        """A proven bound on (total cost − optimum) / total cost."""
        return self.problem.gap(self.flows)

    @cached_property
    def latency_ms(self) -> Floats:
        """The mean time of each site's own requests, travel included. NaN for a site without demand."""
        sent = self.flows.sum(axis=1)
        total_ms = self.problem.site_times(self.flows, self.problem.servers.true_ms(self.loads))
        return total_ms / np.where(sent > 0, sent, np.nan)

    @cached_property
    def alone_ms(self) -> Floats:
        """Each site's latency if it ran just its own requests, one copy of each. inf if that would overload it."""
        demand, servers = self.problem.demand, self.problem.servers
        return np.where(demand > 0, np.where(servers.overloaded(demand), np.inf, servers.true_ms(demand)), np.nan)

    def regret(self) -> float:
        """The largest share of its own cost that a site could save by itself: 0 at a Nash equilibrium."""
        return nash.regret(self.problem, self.flows)

    def cycle_saving(self) -> float:
        """How much of the total cost is due to negative cycles: 0 if there are none."""
        return cycles.cycle_saving(self.problem, self.flows)

    def without_cycles(self) -> "Solution":
        """Returns the solution that gives each site the same load with the least travel."""
        flows = cycles.without_cycles(self.problem, self.flows)
        return Solution(self.problem, flows, self.method, self.iterations, self.converged)

    def distance_bound(self) -> float | None:
        """The paper's Proposition 1: a bound on Σ|r_ij − r*_ij|, the distance to the optimal flows, in requests.

        It is proven only if there is no negative cycle. It is None for queues and for replicas, which the proposition
        does not cover.
        """
        covered = self.problem.servers.linear and self.problem.replicas == 1
        return distance_bound(self.problem, self.flows) if covered else None
