"""A simulated cluster as an outsider sees it: the true cost of a service's rows, and the exact optimum."""

import math

import numpy as np

import nearload
from coordinator.estimation.counters import Estimate
from coordinator.model.curve import Curve
from nearload.lab.simulator.world import World
from node.config.services import DEFAULT
from node.control.local import local_state

NO_BACKEND_MS = 1e6  # the solver lets every site keep its requests, so one that only sends is given a useless server


class Truth:
    """For the demand of the moment, with every site running."""

    def __init__(self, world: World, service: str = DEFAULT) -> None:
        self._service = service
        self._hosts = hosts = [host for host in world.hosts.values() if service in host.workloads]
        self._index = {host.name: index for index, host in enumerate(hosts)}
        permitted = np.array([[world.permits(origin, server.name, service) for server in hosts] for origin in hosts])
        rows = [list(world.hosts).index(host.name) for host in hosts]
        self._round_trips_ms = np.where(permitted, world.round_trips_ms[np.ix_(rows, rows)], math.inf)
        self._replicas = hosts[0].daemon.services[service].config.replicas
        self._demand = [host.workloads[service].rate / 1000 for host in hosts]
        self._costs = []
        for host in hosts:
            workload, config = host.workloads[service], host.daemon.services[service].config
            known = Estimate(Curve(workload.concurrency), service_ms=workload.service_ms)
            if not workload.concurrency:
                known = Estimate(Curve(1), service_ms=NO_BACKEND_MS)
            self._costs.append(local_state(config, known, 1.0, "serving", None).model.cost)
        problem = nearload.Problem(self._round_trips_ms, self._demand, self._costs, replicas=self._replicas)
        self.optimum = nearload.solve(problem, "optimal").total_cost

    def error(self) -> float:
        """How far the cost of the sites' own rows is above the optimum, relative to it."""
        loads, travel = [0.0] * len(self._hosts), 0.0
        for origin, host in enumerate(self._hosts):
            for name, share in host.daemon.services[self._service].view.row.shares.items():
                if share > 1 / self._replicas + 1e-6:
                    return math.inf
                flow = self._demand[origin] * self._replicas * share
                loads[self._index[name]] += flow
                travel += flow * float(self._round_trips_ms[origin, self._index[name]])
        cost = travel + sum(model.cost(load) for model, load in zip(self._costs, loads, strict=True))
        return cost / self.optimum - 1
