"""The reference optimum, against which a simulated cluster's plan is measured.

Sites plan from estimates and gossip. This module instead takes the real demand, service times and round trips from
the simulator, and gives them to the exact offline solver. A plan's cost is the total delay of all requests.
"""

import math

import numpy as np

import nearload
from coordinator.estimation.counters import Estimate
from coordinator.model.curve import Curve
from nearload.lab.simulator.world import World
from node.config.services import DEFAULT
from node.control.local import local_state

# The solver lets every site keep its own requests, so a site without a backend is given a uselessly slow one.
NO_BACKEND_SERVICE_MS = 1e6


class ReferenceOptimum:
    """The lowest possible cost of one service, for its demand at construction. Every site must be running."""

    def __init__(self, world: World, service: str = DEFAULT) -> None:
        self._service = service
        self._hosts = hosts = [host for host in world.hosts.values() if service in host.workloads]
        self._index = {host.name: index for index, host in enumerate(hosts)}
        permitted = np.array([[world.permits(origin, server.name, service) for server in hosts] for origin in hosts])
        positions = [list(world.hosts).index(host.name) for host in hosts]
        self._round_trips_ms = np.where(permitted, world.round_trips_ms[np.ix_(positions, positions)], math.inf)
        self._replicas = hosts[0].daemon.services[service].config.replicas
        self._demand = [host.workloads[service].rate / 1000 for host in hosts]
        self._costs = []
        for host in hosts:
            workload = host.workloads[service]
            config = host.daemon.services[service].config
            known = Estimate(Curve(workload.concurrency), service_ms=workload.service_ms)
            if not workload.concurrency:
                known = Estimate(Curve(1), service_ms=NO_BACKEND_SERVICE_MS)
            self._costs.append(local_state(config, known, 1.0, "serving", None).model.cost)
        problem = nearload.Problem(self._round_trips_ms, self._demand, self._costs, replicas=self._replicas)
        self.optimum = nearload.solve(problem, "optimal").total_cost

    def error(self) -> float:
        """Return cost / optimum − 1 for the plan that the sites' own rows (their shares by destination) form now."""
        loads = [0.0] * len(self._hosts)
        travel = 0.0
        for origin, host in enumerate(self._hosts):
            for name, share in host.daemon.services[self._service].view.row.shares.items():
                if share > 1 / self._replicas + 1e-6:  # two replicas of a request would run at one site
                    return math.inf
                flow = self._demand[origin] * self._replicas * share
                loads[self._index[name]] += flow
                travel += flow * float(self._round_trips_ms[origin, self._index[name]])
        cost = travel + sum(model.cost(load) for model, load in zip(self._costs, loads, strict=True))
        return cost / self.optimum - 1
