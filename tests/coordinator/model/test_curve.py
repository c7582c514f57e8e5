"""The cost of a batching server, and the model of its backends that a site gossips."""

import numpy as np
import pytest

from coordinator.model.costs import QueueCost
from coordinator.model.curve import BatchingCost, Curve
from coordinator.model.server import Model


@pytest.mark.parametrize(("workers", "utilisation"), [(1, 0.5), (4, 0.01), (4, 0.9), (300, 0.97), (8, 1.5)])
def test_without_batching_the_cost_is_that_of_the_m_m_k_queue(workers, utilisation):
    load = utilisation * workers / 50
    assert BatchingCost(50, workers).curve(load) == pytest.approx(QueueCost(50, workers).curve(load), rel=1e-4)


@pytest.mark.parametrize("utilisation", [1e-9, 0.01, 0.5, 0.95, 2])
def test_price_and_slope_are_the_derivatives_of_a_batching_server(utilisation):
    cost = BatchingCost(2100, 32, batching=1 / 21)
    load, step = utilisation * cost.capacity, 1e-4 * cost.capacity
    lower = max(0, load - step)
    rises = (np.array(cost.curve(load + step)) - cost.curve(lower)) / (load + step - lower)
    assert rises[:2] == pytest.approx(cost.curve(load)[1:], rel=0.01)


def test_a_batching_server_as_version_0_2_reports_it():
    model = Model(2112.5, 13, batch=32, batching=1 / 21)
    assert QueueCost(*model[:2]).capacity == pytest.approx(32 / 5200) == model.cost.capacity
    assert (model.alone_ms, model.curve) == (pytest.approx(2100), Curve(32, 1 / 21))


@pytest.mark.parametrize(
    ("slow", "real_ms"),
    [
        (Model(1080, 4, error=0.04, typical_ms=750), 0),
        (Model(3000, 4, error=0.02, typical_ms=2100), 2000),
        (Model(9000, 4, error=0.02, typical_ms=700), 0),
        (Model(1080, 4), 0.1),
    ],
    ids=["noise", "slower", "a few slow requests", "version 0.1"],
)
def test_only_a_real_difference_in_speed_is_worth_a_round_trip(slow, real_ms):
    quick = Model(1000, 4, error=0.03, typical_ms=700)
    assert slow.service_ms - 1000 - slow.doubtful_ms(quick) == pytest.approx(real_ms, abs=30)
    assert quick.doubtful_ms(slow) == -slow.doubtful_ms(quick)
