"""The pair step, checked against the paper's Algorithm 1 and Lemmas 1 and 2, whose symbols these tests use."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.model.costs import LinearCost, QueueCost
from coordinator.model.pair_step import pair_step

INF = np.inf
speeds, loads, trips = st.floats(0.1, 10), st.floats(0, 1000), st.floats(0, 300)
costs = st.builds(LinearCost, speeds) | st.builds(QueueCost, st.floats(0.01, 5), st.integers(1, 3000))
some_trips = trips | st.sampled_from([0.0, 20.0, INF])
origins = st.lists(st.tuples(loads, loads, some_trips, some_trips), min_size=1, max_size=12)


@given(speeds, speeds, loads, loads, loads, trips, trips)
def test_lemma_1_gives_the_best_transfer_of_one_origin(s_i, s_j, own, rest_i, l_j, c_i, c_j):
    wanted = ((s_j * (own + rest_i) - s_i * l_j) - s_i * s_j * (c_j - c_i)) / (s_i + s_j)
    moved = pair_step(LinearCost(s_i), LinearCost(s_j), [own], [0], [c_i], [c_j], fixed_i=rest_i, fixed_j=l_j)
    assert moved[0] == pytest.approx(max(0, min(own, wanted)), abs=1e-7)


@given(costs, costs, origins, st.sampled_from([1.0, 0.7, 0.5]))
def test_lemma_2_no_exchange_improves_the_pair_afterwards(cost_i, cost_j, rows, bound):
    at_i, at_j, to_i, to_j = np.array(rows).T
    both = at_i + at_j
    most = np.maximum(bound * both, np.maximum(at_i, at_j))
    new_j = pair_step(cost_i, cost_j, at_i, at_j, to_i, to_j, max_flow=most)
    new_i = both - new_j
    assert min(new_i.min(), new_j.min(), (most - new_i).min(), (most - new_j).min()) >= -1e-9
    price_i, price_j = cost_i.price(new_i.sum()), cost_j.price(new_j.sum())
    slack = 1e-7 * (1 + price_i + price_j)
    for k in np.flatnonzero(np.isfinite(to_i) | np.isfinite(to_j)):
        saving = price_i + to_i[k] - price_j - to_j[k]
        assert saving <= slack or min(new_i[k], most[k] - new_j[k]) < 1e-8
        assert saving >= -slack or min(new_j[k], most[k] - new_i[k]) < 1e-8
    assert pair_step(cost_i, cost_j, new_i, new_j, to_i, to_j, max_flow=most) == pytest.approx(new_j, abs=1e-6)


def test_algorithm_1_as_printed_gives_the_same_result():
    random = np.random.default_rng(1)
    for _ in range(50):
        (s_i, s_j), (at_i, at_j, to_i, to_j) = random.uniform(1, 5, 2), random.uniform(0, 50, (4, 9))
        held, expected = at_i + at_j, np.zeros(9)
        for k in np.argsort(to_j - to_i):
            l_j = expected.sum()
            wanted = (s_j * (held.sum() - l_j) - s_i * l_j - s_i * s_j * (to_j[k] - to_i[k])) / (s_i + s_j)
            expected[k] = max(0, min(wanted, held[k]))
        assert pair_step(LinearCost(s_i), LinearCost(s_j), at_i, at_j, to_i, to_j) == pytest.approx(expected)


def test_forbidden_load_leaves_if_it_can():
    cost = LinearCost(1)
    assert list(pair_step(cost, cost, [5, 5, 5], [3, 3, 3], [INF, 0, INF], [900, INF, INF])) == [8, 0, 3]
    assert list(pair_step(cost, cost, [5, 5], [3, 3], [INF, 0], [900, INF], max_flow=6)) == [6, 2]


def test_ties_move_as_few_origins_as_possible():
    cost, same = LinearCost(1), [20, 20, 20]
    assert list(pair_step(cost, cost, [1, 2, 3], [3, 2, 1], same, same)) == [3, 2, 1]
    assert list(pair_step(cost, cost, [1, 2, 7], [3, 2, 1], same, same)) == [3, 2, 3]
    idle = QueueCost(10, 1000)
    assert list(pair_step(idle, idle, [1, 2, 7], [3, 2, 1], same, same)) == [3, 2, 1]


def test_no_origins():
    assert pair_step(LinearCost(1), LinearCost(1), [], [], [], []).size == 0
