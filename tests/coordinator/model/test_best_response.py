"""A selfish site's best response, checked against its optimality conditions."""

import numpy as np
import pytest

from coordinator.model.best_response import best_response
from coordinator.model.costs import LinearCost, QueueCost


def own_cost(cost, others, own):
    return own * cost.cost(others + own) / (others + own) if own > 0 else 0.0


@pytest.mark.parametrize("linear_share", [0, 0.5, 1])
@pytest.mark.parametrize("copies", [1, 2, 3])
def test_no_move_between_two_servers_helps_the_origin(linear_share, copies):
    random = np.random.default_rng(copies)
    for _ in range(40):
        costs = [
            LinearCost(random.uniform(0.001, 0.05))
            if random.random() < linear_share
            else QueueCost(random.choice([20, 50, 200]), random.choice([1, 4, 16, 200]))
            for _ in range(7)
        ]
        others = random.exponential(0.1, 7) * random.integers(0, 2, 7)
        trips = np.append(random.choice([0, 20, 20, 75, 160], 6), np.inf)
        demand = 10 ** random.uniform(-3, 1)
        most, step = demand / copies, demand * 1e-5
        flows = best_response(costs, others, trips, demand, most=most)
        assert flows.sum() == pytest.approx(demand)
        assert flows.min() >= 0 and flows.max() <= most * (1 + 1e-9) and flows[6] == 0

        less, now, more = (
            np.array([own_cost(costs[j], others[j], flows[j] + by) + trips[j] * by for j in range(6)])
            for by in (-step, 0, step)
        )
        saved = (now - less)[flows[:6] >= step].max()
        assert saved <= (more - now)[flows[:6] + step <= most].min() * (1 + 1e-7)


def test_too_few_servers_share_equally():
    costs = [LinearCost(1)] * 3
    assert list(best_response(costs, [0, 9, 0], [0, 5, np.inf], 6, most=2)) == [3, 3, 0]
    assert not best_response(costs, [0, 0, 0], [0, 5, 5], 0).any()
    with pytest.raises(ValueError, match="no server"):
        best_response(costs, [0, 0, 0], [np.inf] * 3, 1)
