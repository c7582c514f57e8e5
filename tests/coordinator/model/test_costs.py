"""The linear and M/M/k cost models, checked against textbook formulas and finite differences."""

import math
from fractions import Fraction

import pytest

from coordinator.model.costs import LinearCost, QueueCost


def in_flight_by_erlang_c(workers, offered):
    offered = Fraction(offered)
    last = offered**workers / math.factorial(workers) * workers / (workers - offered)
    waits = last / (sum(offered**n / math.factorial(n) for n in range(workers)) + last)
    return float(offered + waits * offered / (workers - offered))


@pytest.mark.parametrize("workers", [1, 2, 8, 32, 33, 150])
@pytest.mark.parametrize("utilisation", [0.01, 0.5, 0.9, 0.979])
def test_queue_cost_is_the_mean_number_in_flight(workers, utilisation):
    expected = in_flight_by_erlang_c(workers, utilisation * workers)
    assert QueueCost(50, workers).cost(utilisation * workers / 50) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("workers", [1, 4, 64, 1000, 100_000])
@pytest.mark.parametrize("utilisation", [0.3, 0.9, 0.97, 0.995, 1.5])
def test_price_and_slope_are_the_derivatives(workers, utilisation):
    queue = QueueCost(20, workers)
    load = utilisation * queue.capacity
    before, after = queue.curve(load * (1 - 1e-6)), queue.curve(load * (1 + 1e-6))
    assert queue.price(load) == pytest.approx((after[0] - before[0]) / (2e-6 * load), rel=1e-5)
    assert queue.slope(load) == pytest.approx((after[1] - before[1]) / (2e-6 * load), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("cost", [LinearCost(3), *(QueueCost(20, k) for k in (1, 4, 64, 100_000))])
@pytest.mark.parametrize("price", [20.001, 21, 100, 5000, 1e7])
def test_load_at_inverts_the_price(cost, price):
    assert cost.price(cost.load_at(price)) == pytest.approx(price, rel=1e-8)


@pytest.mark.parametrize("workers", [1, 8, 1000, 100_000])
def test_an_idle_queue_costs_its_service_time_and_a_full_one_far_more(workers):
    queue = QueueCost(20, workers)
    assert (queue.cost(0), queue.price(0), queue.load_at(19)) == (0, 20, 0)
    assert 20 * 20 < queue.price(queue.capacity) < queue.price(2 * queue.capacity) < math.inf


@pytest.mark.parametrize("arguments", [(0, 4), (math.nan, 4), (10, 0), (10, 2.5), (10, math.inf)])
def test_impossible_queues_are_refused(arguments):
    with pytest.raises(ValueError, match="must be"):
        QueueCost(*arguments)
