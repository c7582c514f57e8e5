"""Fixtures for the tests of the offline solvers."""

import warnings

import numpy as np
import pytest

from nearload import LinearCost, Problem, QueueCost


@pytest.fixture(autouse=True)
def no_numpy_warnings():
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        yield


@pytest.fixture
def random_problem():
    """A factory of problems with forbidden pairs, one idle site, and asymmetric round trips that are no metric."""

    def make(seed, size=8, model="linear", replicas=1):
        random = np.random.default_rng(seed)
        trips = random.uniform(1, 120, (size, size))
        trips[random.integers(size, size=size), np.arange(size)] = np.inf
        demand = random.exponential(1, size) * (np.arange(size) > 0)
        if model == "linear":
            return Problem(trips, 200 * demand, [LinearCost(s) for s in random.uniform(1, 5, size)], replicas=replicas)
        queues = [QueueCost(random.choice([20, 50, 200]), random.choice([2, 8, 40])) for _ in range(size)]
        demand *= 0.6 * sum(queue.capacity for queue in queues) / demand.sum() / replicas**2
        return Problem(trips, demand, queues, replicas=replicas)

    return make
