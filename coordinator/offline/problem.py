"""The load-balancing problem that the offline solvers take (Section II of the paper).

Each site is both an *origin*, at which requests enter, and a *server*, which runs them.

    n_i    the demand of origin i
    r_ij   the flow from origin i to server j; an origin's flows sum to n_i times the number of replicas
    c_ij   the round trip from i to j
    l_j    the load of server j, Σ_i r_ij
    F_j    the cost model of server j: the total time that its load spends there

The goal is to minimise the total cost, Σ_j F_j(l_j) + Σ_ij c_ij r_ij.

`Problem` is public and users have pickles of it, so its module and its attributes must not change.
"""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from coordinator.model.arrays import Floats, nonzero_2d
from coordinator.model.costs import LinearCost, QueueCost
from coordinator.model.gap import gap_terms, relative_gap
from coordinator.offline.servers import Servers

MAX_SITES_IN_ERROR = 5


class Problem:
    """Sites, their demand and the round trips between them. Times are in ms.

    `round_trips[i][j]` is the round trip from site i to site j: inf forbids i to use j, and the diagonal counts as 0.
    `demand` is in requests for a `LinearCost`, and in requests per ms for a `QueueCost`. With `replicas`, each request
    runs at that many different sites.

    In the methods, `flows[i][j]` is the load that site i sends to site j, in which every copy of a request counts.
    """

    def __init__(
        self,
        round_trips: ArrayLike,
        demand: ArrayLike,
        costs: Sequence[LinearCost | QueueCost],
        *,
        names: Sequence[str] | None = None,
        replicas: int = 1,
    ) -> None:
        self.round_trips: Floats = np.array(round_trips, dtype=np.float64, order="C")
        self.demand: Floats = np.array(demand, dtype=np.float64)
        self.costs = tuple(costs)
        self.names = tuple(names) if names is not None else tuple(f"site-{n + 1}" for n in range(len(self.costs)))
        self.replicas = replicas
        self._check()
        np.fill_diagonal(self.round_trips, 0.0)
        self._check_replicas()
        self.round_trips.flags.writeable = self.demand.flags.writeable = False
        self.servers = Servers(self.costs)

    def __len__(self) -> int:
        return len(self.costs)

    def nearest_flows(self) -> Floats:
        """Return the solvers' starting point: every request runs locally, and its other copies at the nearest sites."""
        flows = np.diag(self.demand)
        if self.replicas > 1:
            for origin, trips in enumerate(self.round_trips):
                others = np.argsort(trips, kind="stable")[: self.replicas]
                flows[origin, others[others != origin][: self.replicas - 1]] = self.demand[origin]
        return flows

    def total_cost(self, flows: ArrayLike) -> float:
        """Return the total cost: ms for the linear model, and the mean number of open requests for the queue model."""
        flows = np.asarray(flows, dtype=np.float64)
        used = nonzero_2d(flows > 0)
        return float(self.servers.curve(flows.sum(axis=0))[0].sum() + flows[used] @ self.round_trips[used])

    def site_costs(self, flows: ArrayLike) -> Floats:
        """Return the part of the total cost that falls on each site's own requests: C_i of the paper's Equation 1."""
        flows = np.asarray(flows, dtype=np.float64)
        return self.site_times(flows, self.servers.mean_ms(flows.sum(axis=0)))

    def site_times(self, flows: Floats, means_ms: Floats) -> Floats:
        """Return the total time of each site's requests, travel included, given the mean time at each server."""
        origins, servers = nonzero_2d(flows > 0)
        each_ms = means_ms[servers] + self.round_trips[origins, servers]
        return np.bincount(origins, flows[origins, servers] * each_ms, len(self)).astype(np.float64)

    def gap(self, flows: ArrayLike) -> float:
        """Return an upper bound on (cost − optimum) / cost."""
        flows = np.asarray(flows, dtype=np.float64)
        marginals = self.round_trips + self.servers.curve(flows.sum(axis=0))[1]
        marginals[self.demand == 0] = 0.0
        return relative_gap(float(gap_terms(flows, marginals, 1 / self.replicas).sum()), self.total_cost(flows))

    def _check(self) -> None:
        size = len(self.costs)
        if not size or not all(isinstance(cost, LinearCost | QueueCost) for cost in self.costs):
            raise ValueError("costs must hold one LinearCost or QueueCost for each site")
        if self.round_trips.shape != (size, size) or self.demand.shape != (size,):
            shapes = f"round_trips has shape {self.round_trips.shape} and demand {self.demand.shape}"
            raise ValueError(f"there are {size} costs, but {shapes}")
        if not len(self.names) == len(set(self.names)) == size:
            raise ValueError(f"names must hold {size} different names")
        if not (self.round_trips >= 0).all():
            origin, server = np.argwhere(~(self.round_trips >= 0))[0]
            raise ValueError(f"the round trip from {self.names[origin]!r} to {self.names[server]!r} is negative or NaN")
        invalid = np.flatnonzero(~((self.demand >= 0) & np.isfinite(self.demand)))
        if invalid.size:
            raise ValueError(f"the demand of {self.names[invalid[0]]!r} is negative or not finite")

    def _check_replicas(self) -> None:
        if not isinstance(self.replicas, Integral) or self.replicas < 1:
            raise ValueError(f"replicas must be a whole number from 1, not {self.replicas!r}")
        if self.replicas > len(self):
            raise ValueError(f"{self.replicas} replicas need {self.replicas} usable sites, but there are {len(self)}")
        usable = np.isfinite(self.round_trips).sum(axis=1)
        short = np.flatnonzero((usable < self.replicas) & (self.demand > 0))
        if short.size:
            listed = ", ".join(f"{self.names[site]!r} has {usable[site]}" for site in short[:MAX_SITES_IN_ERROR])
            raise ValueError(f"{self.replicas} replicas need {self.replicas} usable sites, but {listed}")
